"""Where a command finds its topics and its state: at given servers, or in a run's folder."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsostream.errors import QsostreamError, refuse_newer, without_secrets
from qsostream.formats.sources import RUN_MANIFEST
from qsostream.pipeline.brokers.folder import FolderBroker
from qsostream.pipeline.brokers.interface import Broker

if TYPE_CHECKING:
    from qsostream.pipeline.state.deployment import Deployment

RUN_FORMAT = 1


def read_manifest(run: Path) -> dict[str, Any]:
    try:
        manifest = dict(json.loads((run / RUN_MANIFEST).read_bytes()))
        refuse_newer(f"the run in {run}", manifest["format"], RUN_FORMAT)
    except (OSError, ValueError, KeyError, TypeError):
        raise QsostreamError(f"{run} is not the folder of a run: it has no readable {RUN_MANIFEST}") from None
    return manifest


@dataclass
class Endpoints:
    broker: str | None = None
    redis: str | None = field(default=None, repr=False)
    namespace: str = ""
    run: Path | None = None
    kafka_options: Mapping[str, str] = field(default_factory=dict, repr=False)
    registry: str | None = field(default=None, repr=False)

    def resolved(self) -> "Endpoints":
        """With what the run's folder says. Flags still win, because a manifest holds no passwords."""
        if self.run is None:
            return self
        manifest = read_manifest(self.run)
        return dataclasses.replace(
            self,
            broker=(self.broker if manifest["broker"] else None) or manifest["broker"] or str(self.run),
            redis=manifest["redis"] and (self.redis or manifest["redis"]),
            namespace=manifest["namespace"],
        )

    def open_broker(self, patience: int = 10) -> Broker:
        resolved = self.resolved()
        if not resolved.broker:
            raise QsostreamError("give --broker (kafka://host:port or a folder) or --run DIR")
        if "://" in resolved.broker:
            from qsostream.pipeline.brokers.kafka import KafkaBroker
            from qsostream.pipeline.brokers.kafka_client import Cluster

            return KafkaBroker(
                Cluster(resolved.broker, resolved.kafka_options, patience), resolved.namespace, resolved.registry
            )
        if (
            resolved.broker.rpartition(":")[2].isdigit()
            and ":" in resolved.broker
            and not Path(resolved.broker).exists()
        ):
            raise QsostreamError(f"'{without_secrets(resolved.broker)}' looks like a server; put kafka:// before it")
        return FolderBroker(Path(resolved.broker), resolved.namespace)

    def broker_of(self, deployment: "Deployment") -> Broker | None:
        """The broker that was given, or else the one that the workers recorded, if it answers at once."""
        if self.resolved().broker:
            return self.open_broker()
        settings = deployment.settings()
        with suppress(QsostreamError, OSError):
            broker = dataclasses.replace(self, broker=settings.get("broker")).open_broker(patience=2)
            return broker if broker.layout().identity == settings.get("topic") else None
        return None

    @contextmanager
    def redis_url(self, writable: bool = False, alone: bool = False) -> Iterator[str]:
        """For an embedded run: its live server, unless `alone`, or else one that lasts as long as the context."""
        from qsostream.pipeline.state.embedded import embedded_redis, live_url

        with ExitStack() as stack:
            url = self.resolved().redis
            if not url and self.run:
                folder = self.run / "state"
                url = (not alone and live_url(folder)) or stack.enter_context(embedded_redis(folder, writable))
            if not url:
                raise QsostreamError("give --redis (redis://host:port) or --run DIR")
            yield url

    @contextmanager
    def open_deployment(self, writable: bool = False) -> Iterator["Deployment"]:
        from qsostream.pipeline.state.deployment import Deployment

        with self.redis_url(writable) as url:
            deployment = Deployment(url, self.resolved().namespace)
            try:
                yield deployment
            finally:
                deployment.connection.client.close()
