"""Which model scored which offsets. It is committed with the events, so it outlives any loss in Redis."""

import dataclasses
import json
import logging
from dataclasses import dataclass, field
from typing import NamedTuple

from qsostream.errors import QsostreamError, Unavailable, refuse_newer
from qsostream.model.file import Model, default_model, parse_model
from qsostream.pipeline.brokers.interface import Broker
from qsostream.pipeline.state.deployment import Deployment, Settings

log = logging.getLogger(__name__)
_FORMAT = 1
_MOST_EDITIONS = 60  # in a note, which Kafka limits


class Edition(NamedTuple):
    """One spell of one model on one partition."""

    start: int  # offset
    model_id: str
    serial: int  # of the activation
    comeback: int  # how many spells this model had before


@dataclass
class Note:
    """What a worker commits with an offset."""

    first: int = 0  # the offset at which the partition's state began
    messages: int = 0  # since then
    anchor: str = ""
    editions: list[Edition] = field(default_factory=list)

    @classmethod
    def parse(cls, text: str) -> "Note":
        if not text.startswith("{"):
            return cls()
        found = json.loads(text)
        refuse_newer("the workers' last commit", found.pop("format"), _FORMAT)
        return cls(**found | {"editions": [Edition(*edition) for edition in found["editions"]]})

    def text(self) -> str:
        return json.dumps({"format": _FORMAT, **vars(self)}, separators=(",", ":"))

    def at(self, offset: int) -> Edition | None:
        return next((edition for edition in reversed(self.editions) if edition.start <= offset), None)

    def under(self, settings: Settings, offset: int) -> "Note":
        """With the active model as the edition from this offset on."""
        model_id, serial = settings["model"], int(settings.get("serial", 0))
        if self.editions and (self.editions[-1].model_id, self.editions[-1].serial) == (model_id, serial):
            return self
        spells = [edition.comeback + 1 for edition in self.editions if edition.model_id == model_id]
        comeback = max([*spells, int(settings.get(f"used:{model_id}", 1)) - 1])
        editions = [*self.editions, Edition(offset if self.editions else 0, model_id, serial, comeback)]
        return dataclasses.replace(self, editions=editions[-_MOST_EDITIONS:])


class ModelLibrary:
    """Finds a model by its id: in memory, in Redis, in the package, or on the broker."""

    def __init__(self, broker: Broker, deployment: Deployment, given: Model | None) -> None:
        self._broker, self._deployment = broker, deployment
        self._known = {given.id: given} if given else {}

    def find(self, model_id: str) -> Model | None:
        if model_id not in self._known:
            if default_model().id == model_id:
                self._known[model_id] = default_model()
            elif content := self._broker.kept(f"model.{model_id}"):
                self._known[model_id] = parse_model(content, "kept on the broker")
        return self._known.get(model_id)

    def active(self, settings: Settings) -> Model:
        if settings["model"] not in self._known:
            try:
                model = self._deployment.model(settings)
            except Unavailable:
                if not (model := self.find(settings["model"])):  # type: ignore[assignment]
                    raise
                self._deployment.restore(model, int(settings.get("serial", 0)))
            if model.id != settings["model"]:
                raise Unavailable("the model changed while it was being read")
            self._known = {model.id: model} | dict(list(self._known.items())[:1])
        return self._known[settings["model"]]

    def reinstate(self, edition: Edition, settings: Settings) -> Settings:
        """If Redis has forgotten the activation behind this edition, make it again."""
        serial = int(settings.get("serial", 0))
        if serial > edition.serial or (serial, settings["model"]) == (edition.serial, edition.model_id):
            return settings
        if not (model := self.find(edition.model_id)):
            raise QsostreamError(
                f"Redis has lost model {edition.model_id}, which scored the latest events, and the broker has no copy; "
                "start the worker with --model FILE, or run rescore"
            )
        log.warning("Redis had gone back to model %s; restoring %s", settings["model"], edition.model_id)
        self._deployment.restore(model, edition.serial)
        return self._deployment.settings()


def keep_model(broker: Broker, deployment: Deployment, model: Model) -> None:
    if broker.never_forgets and f"kept:{model.id}" not in deployment.settings():
        broker.keep(f"model.{model.id}", model.content)
        deployment.record(f"kept:{model.id}", "1")
