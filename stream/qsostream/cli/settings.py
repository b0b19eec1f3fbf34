"""A TOML file of settings, as defaults for the verbs' options."""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from qsostream.errors import QsostreamError


def long_names(command: click.Command) -> dict[str, click.Option]:
    return {
        option.opts[0].lstrip("-").replace("-", "_"): option
        for option in command.params
        if isinstance(option, click.Option)
    }


def _entries(path: Path, verbs: list[str]) -> Iterator[tuple[list[str], str, Any]]:
    """Each setting with the verbs that it is for. A verb's own table comes last, so that it wins."""
    from qsostream.formats.sources import read_unicode

    try:
        settings = tomllib.loads(read_unicode(path))
    except (OSError, ValueError) as error:
        raise QsostreamError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    tables = {key: value for key, value in settings.items() if key in verbs and isinstance(value, dict)}
    yield from ((verbs, key, value) for key, value in settings.items() if key not in tables)
    yield from (([verb], key, value) for verb, table in tables.items() for key, value in table.items())


def _as_default(option: click.Option, value: Any) -> Any:
    if isinstance(value, dict):
        return [f"{name}={part}" for name, part in value.items()]
    return [value] if option.multiple and not isinstance(value, list) else value


def read_defaults(path: Path, commands: Mapping[str, click.Command]) -> dict[str, dict[str, Any]]:
    """Top-level keys are for every verb that has that option, and a table is for the verb of its name."""
    options = {verb: long_names(command) for verb, command in commands.items()}
    defaults: dict[str, dict[str, Any]] = {verb: {} for verb in commands}
    for verbs, key, value in _entries(path, list(commands)):
        name = key.replace("-", "_")
        takers = {verb: options[verb][name] for verb in verbs if name in options[verb]}
        if not takers:
            near = difflib.get_close_matches(name, {known for verb in verbs for known in options[verb]}, 1)
            raise QsostreamError(f"{path}: '{key}' is not a setting" + (f"; did you mean '{near[0]}'?" if near else ""))
        for verb, option in takers.items():
            defaults[verb][str(option.name)] = _as_default(option, value)
    return defaults
