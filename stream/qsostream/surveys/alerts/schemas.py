"""Where writers' schemas come from: a Confluent-style registry, a folder, or the `rubin` extra."""

import importlib.util
import json
import re
from pathlib import Path
from typing import Any

from fastavro.schema import load_schema

from qsostream.errors import QsostreamError
from qsostream.formats.registry import Registry
from qsostream.surveys.alerts.fields import BadAlert


def _packaged_folder() -> Path | None:
    # Found without importing it: the package pulls in much else, and only its data is needed.
    spec = importlib.util.find_spec("lsst")
    roots = spec.submodule_search_locations if spec else None
    folders = [Path(root, "alert", "packet", "schema") for root in roots or ()]
    return next((folder for folder in folders if folder.is_dir()), None)


def _plain(schema: Any) -> Any:
    return {key: value for key, value in schema.items() if not key.startswith("__")}


class AlertSchemas:
    """Rubin's schemas by the id on the wire. A registry numbers them its own way, so it is never mixed with files."""

    def __init__(self, folder: Path | None = None, registry: str | None = None) -> None:
        if folder and not folder.is_dir():
            raise QsostreamError(f"{folder}: no such folder of schemas")
        self._registry = Registry(registry) if registry else None
        self._files: dict[int, Path] = {}
        for root in filter(None, (_packaged_folder(), folder)):
            for path in sorted([*root.rglob("*.json"), *root.rglob("*.avsc")]):
                if version := re.fullmatch(r"lsst\.v(\d+)_(\d+)\.alert", path.stem):
                    self._files[100 * int(version[1]) + int(version[2])] = path
                elif path.stem.isdigit():
                    self._files[int(path.stem)] = path

    def _require_files(self) -> None:
        if not self._files:
            raise QsostreamError("Rubin's schemas are needed: install the 'rubin' extra, or give --schemas DIR")

    def newest(self) -> int:
        self._require_files()
        return max(self._files)

    def schema(self, number: int) -> Any:
        if self._registry:
            found = self._registry.schema(number)
        else:
            self._require_files()
            found = self._load(self._files[number]) if number in self._files else None
        if found is None:
            raise BadAlert(f"unknown schema id {number}; supply it with --schemas or a registry")
        return found

    @staticmethod
    def _load(path: Path) -> Any:
        try:
            return _plain(load_schema(str(path)) if path.suffix == ".avsc" else json.loads(path.read_bytes()))
        except Exception as error:  # fastavro raises many unrelated types for a bad schema
            raise QsostreamError(f"{path} is not a whole Avro schema ({error})") from error
