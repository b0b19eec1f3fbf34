"""The exceptions that users are meant to see."""


class QsostreamError(Exception):
    """A problem with input, settings or a server. Its message is one line that names the cause."""


class Unavailable(QsostreamError):
    """A server is out of reach for now. A service waits and tries again; a short command gives up."""


def without_secrets(url: str) -> str:
    """A URL that is safe to print.

    >>> without_secrets("rediss://user:p@ss@host:6379/0?password=x")
    'rediss://host:6379/0'
    """
    scheme, separator, rest = url.rpartition("://")
    return scheme.partition("://")[0] + separator + rest.rpartition("@")[2].partition("?")[0]


def refuse_newer(what: str, version: int, known: int) -> None:
    if version > known:
        raise QsostreamError(
            f"{what} has format version {version}, and this release reads up to {known}; upgrade qsostream"
        )
