"""Downloads the public Stripe 82 light curves."""

import logging
from pathlib import Path
from typing import Any

from qsostream.errors import QsostreamError, without_secrets
from qsostream.formats.sources import open_sources

_QUASARS = "https://faculty.washington.edu/ivezic/macleod/qso_dr7/"
_RR_LYRAE = (
    "https://raw.githubusercontent.com/astroML/astroML-data/"
    "869ca28294159d4c6302c1e63b9402bd54abf29f/datasets/S82_RRLyr/"
)
# Name: where it is published, and its SHA-256 if that is known.
STRIPE82: dict[str, tuple[str, str | None]] = {
    "QSO_S82.tar.gz": (_QUASARS, None),
    "DB_QSO_S82.dat.gz": (_QUASARS, None),
    "table1.tar.gz": (_RR_LYRAE, "f6e767f6b3713f9024e1a33d530cc054f9decb071483ebc794465c478de6c53a"),
    "table2.dat.gz": (_RR_LYRAE, "17dfa90d65d2c91b15b21d76f00d7067266058cc9b2885b44d366f464fcb7614"),
    "table3.dat.gz": (_RR_LYRAE, "65581694b52731085b499539a976205e047939979e7f7695f18aa39b9eb768a0"),
}
CREDIT = "MacLeod et al. (2010, 2012), Sesar et al. (2010) and the SDSS"


def _is_whole(path: Path) -> bool:
    """Unpacking checks gzip's own checksum, which is all there is for files with no published one."""
    try:
        heads = [source.head for source in open_sources(path)]
    except QsostreamError:
        return False
    return bool(heads) and bool(heads[0]) and not heads[0].lstrip().startswith(b"<")


def fetch_file(name: str, folder: Path, mirror: str | None, verify: bool, progress: Any = False) -> Path:
    """Download one file of the archive, unless a sound copy is there. `progress` is as pooch takes it."""
    import pooch
    import requests

    home, checksum = STRIPE82[name]
    url = (mirror.rstrip("/") + "/" if mirror else home) + name
    path = folder / name
    pooch.get_logger().setLevel(logging.ERROR)
    if path.exists() and not _is_whole(path):
        path.unlink()
    try:
        downloader = pooch.HTTPDownloader(progressbar=progress, timeout=60)
        pooch.retrieve(url, checksum if verify else None, name, folder, downloader=downloader)
    except requests.RequestException as error:
        cause = f"HTTP {error.response.status_code}" if error.response is not None else type(error).__name__
        raise QsostreamError(f"cannot download {without_secrets(url)} ({cause})") from None
    except ValueError as error:
        raise QsostreamError(f"{without_secrets(url)} does not have its published SHA-256; it was not kept") from error
    if not _is_whole(path):
        path.unlink()
        raise QsostreamError(f"{without_secrets(url)} came truncated, or as an error page; it was not kept")
    return path
