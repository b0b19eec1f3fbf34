"""The model, and its file: a NumPy archive of plain arrays with a JSON outline. Nothing is pickled.

The outline names each field. A field that a later format adds has a default that gives the earlier behaviour,
so an older file opens unchanged, with its id.
"""

import dataclasses
import functools
import hashlib
import io
import json
import types
import typing
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qsostream.errors import QsostreamError, refuse_newer
from qsostream.model.classifier import Classifier
from qsostream.model.features import Quantities, join, quantities_of, select
from qsostream.model.redshifts import Redshifts
from qsostream.science.compiled import Array, Headers, Measures
from qsostream.surveys.dust import DustGrid, filled_ebv
from qsostream.surveys.light_curves import LightCurves, id_hashes
from qsostream.surveys.profile import Survey, built_in_surveys

MODEL_FORMAT = 1
DEFAULT_MODEL = Path(__file__).with_name("default.npz")


@dataclass
class Model:
    classifier: Classifier
    redshifts: Redshifts
    population: dict[str, Any] | None  # what `simulate` draws from, as plain arrays: a worker has no use for it
    dust: DustGrid | None
    k_correction: Array | None
    seen: Array  # hashes of the ids that it was trained on
    description: str

    @functools.cached_property
    def content(self) -> bytes:
        arrays: dict[str, Any] = {}
        outline = json.dumps({"format": MODEL_FORMAT, "model": _outline(self, "model", arrays)})
        packed = io.BytesIO()
        np.savez_compressed(packed, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)
        return packed.getvalue()

    @functools.cached_property
    def id(self) -> str:
        return hashlib.sha256(self.content).hexdigest()[:12]

    def quantities(self, measures: Measures, headers: Headers, surveys: list[Survey]) -> Quantities:
        """The objects' quantities, with `ebv` from their own input or else from the model's dust grid."""
        ebv = filled_ebv(headers, self.dust)
        distinct = list(dict.fromkeys(surveys)) or [built_in_surveys()["sdss"]]
        if len(distinct) == 1:
            return quantities_of(measures, ebv, distinct[0]) | {"ebv": ebv}
        rows = [np.flatnonzero([members is survey for members in surveys]) for survey in distinct]
        parts = [
            quantities_of(measures[members], ebv[members], survey)
            for members, survey in zip(rows, distinct, strict=True)
        ]
        return select(join(parts), np.argsort(np.concatenate(rows))) | {"ebv": ebv}

    def measure(self, objects: LightCurves) -> Quantities:
        return self.quantities(objects.measures(), objects.headers, [objects.survey] * len(objects))

    def was_trained_on(self, ids: Array) -> Array:
        return np.isin(id_hashes(ids), self.seen)


def _outline(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if dataclasses.is_dataclass(value):
        return {f.name: _outline(getattr(value, f.name), f"{path}.{f.name}", arrays) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {name: _outline(part, f"{path}.{name}", arrays) for name, part in value.items()}
    if isinstance(value, list):
        return [_outline(item, f"{path}.{k}", arrays) for k, item in enumerate(value)]
    return value


def _rebuild(kind: Any, outline: Any, arrays: Any) -> Any:
    if outline is None:
        return None
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        return _rebuild(typing.get_args(kind)[0], outline, arrays)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _rebuild(hints[name], part, arrays) for name, part in outline.items()})
    if isinstance(outline, list):
        return [_rebuild(typing.get_args(kind)[0], item, arrays) for item in outline]
    if isinstance(outline, dict) and "array" not in outline:
        item_kind = (*typing.get_args(kind), Any, Any)[1]
        return {name: _rebuild(item_kind, part, arrays) for name, part in outline.items()}
    return arrays[outline["array"]] if isinstance(outline, dict) else outline


def parse_model(content: bytes, origin: str) -> Model:
    try:
        arrays = np.load(io.BytesIO(content), allow_pickle=False)
        outline = json.loads(arrays["outline"].tobytes())
        refuse_newer(f"the model {origin}", outline["format"], MODEL_FORMAT)
        model: Model = _rebuild(Model, outline["model"], arrays)
    except (ValueError, LookupError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
        raise QsostreamError(f"{origin} is not a qsostream model, or is damaged") from error
    model.__dict__["content"] = content  # so that the id is that of the file as it is
    return model


@functools.cache
def default_model() -> Model:
    return parse_model(DEFAULT_MODEL.read_bytes(), "in the package")


def load_model(path: str | Path | None) -> Model:
    if path is None:
        return default_model()
    try:
        return parse_model(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise QsostreamError(f"{path}: {error.strerror}") from error
