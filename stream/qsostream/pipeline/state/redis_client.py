"""A connection to Redis, or to a Redis Cluster, with errors in plain words."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from qsostream.errors import QsostreamError, Unavailable, without_secrets

_SETTINGS: dict[str, Any] = {
    "socket_timeout": 10,
    "socket_connect_timeout": 5,
    "retry": Retry(NoBackoff(), 1),
    "protocol": 2,
}


class Connection:
    """`redis://[:password@]host:port/db`, `rediss://` for TLS, or `unix://path`."""

    def __init__(self, url: str) -> None:
        self.name = f"Redis at {without_secrets(url)}"
        try:
            self.client: Any = redis.Redis.from_url(url, **_SETTINGS)
        except ValueError:
            raise QsostreamError(f"'{without_secrets(url)}' is not a Redis URL such as redis://host:6379") from None
        with self.errors_named():
            server = self.client.info()
            if server.get("cluster_enabled"):
                self.client.close()
                self.client = redis.RedisCluster.from_url(url, **_SETTINGS)
        self.evicts = bool(server.get("maxmemory")) and server.get("maxmemory_policy", "").startswith("allkeys")

    def _hang_up(self) -> None:
        if pool := getattr(self.client, "connection_pool", None):  # a cluster's client follows a failover itself
            pool.disconnect(inuse_connections=False)

    @contextmanager
    def errors_named(self) -> Iterator[None]:
        try:
            yield
        except redis.AuthenticationError:
            raise QsostreamError(f"{self.name} refused the password, or needs one") from None
        except redis.exceptions.NoPermissionError as error:
            raise QsostreamError(f"{self.name}: {error}") from None
        except redis.ResponseError as error:  # it is full, read-only, loading or failing over
            if isinstance(error, redis.ReadOnlyError) or "READONLY" in str(error):
                self._hang_up()  # the address may lead to a new primary by now
            raise Unavailable(f"{self.name}: {error}") from None
        except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
            raise Unavailable(f"cannot reach {self.name}: {error}") from None
