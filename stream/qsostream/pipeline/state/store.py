"""The objects' states in Redis.

All keys of a partition share one hash tag, so one script can write them together on a Redis Cluster too.
"""

import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from qsostream.pipeline.brokers.interface import Fenced
from qsostream.pipeline.state.objects import States
from qsostream.pipeline.state.redis_client import Connection

# KEYS: progress, seen, candidates, then the objects. ARGV: token, expected offset, next offset, outbox, clock,
# counts, candidacy (a letter an object: c, n, or x to delete it), length of an object key's prefix, then the states.
_WRITE = """
local progress = redis.call('HMGET', KEYS[1], 'token', 'offset')
if progress[1] ~= ARGV[1] or (progress[2] or '') ~= ARGV[2] then return 0 end
redis.call('HSET', KEYS[1], 'offset', ARGV[3], 'outbox', ARGV[4])
for name, count in string.gmatch(ARGV[6], '(%S+) (%d+)') do redis.call('HINCRBY', KEYS[1], 'count:' .. name, count) end
for first = 4, #KEYS, 1000 do
  local states, seen, members, others = {}, {}, {}, {}
  for k = first, math.min(first + 999, #KEYS) do
    local id, mark = string.sub(KEYS[k], ARGV[8] + 1), string.sub(ARGV[7], k - 3, k - 3)
    if mark == 'c' then members[#members + 1] = id else others[#others + 1] = id end
    if mark == 'x' then
      redis.call('DEL', KEYS[k])
      redis.call('ZREM', KEYS[2], id)
    else
      local n = #states
      states[n + 1], states[n + 2], seen[n + 1], seen[n + 2] = KEYS[k], ARGV[k + 5], ARGV[5], id
    end
  end
  if #states > 0 then
    redis.call('MSET', unpack(states))
    redis.call('ZADD', KEYS[2], unpack(seen))
  end
  if #members > 0 then redis.call('SADD', KEYS[3], unpack(members)) end
  if #others > 0 then redis.call('SREM', KEYS[3], unpack(others)) end
end
return 1
"""
_CLAIM = "redis.call('HSET', KEYS[1], 'token', ARGV[1]) return redis.call('HMGET', KEYS[1], 'offset', 'outbox')"
_CLEAR = "if redis.call('HGET', KEYS[1], 'token') == ARGV[1] then redis.call('HDEL', KEYS[1], 'outbox') end"
_PAGE = 1000


def key_prefix(namespace: str, partition: int | str) -> str:
    return f"{namespace or 'qsostream'}:{{{namespace}/{partition}}}:"


@dataclass
class Claim:
    token: str  # random, because a counter would repeat itself after Redis lost its data
    offset: int | None
    outbox: bytes | None


@dataclass
class Progress:
    offset: int | None
    counts: Counter[str]
    objects: int
    candidates: int


class PartitionStore:
    def __init__(self, connection: Connection, namespace: str, partition: int) -> None:
        self._connection, self._redis = connection, connection.client
        prefix = key_prefix(namespace, partition)
        self._progress = prefix + "progress"
        self._seen = prefix + "seen"
        self._candidates = prefix + "candidates"
        self._objects = f"{prefix}o:".encode()

    def _keys(self, ids: Sequence[str]) -> list[bytes]:
        return [self._objects + name.encode() for name in ids]

    def claim(self) -> Claim:
        """Take the partition from whoever had it."""
        token = uuid.uuid4().hex
        with self._connection.errors_named():
            offset, outbox = self._redis.eval(_CLAIM, 1, self._progress, token)
        return Claim(token, None if offset is None else int(offset), outbox or None)

    def verify(self, claim: Claim) -> None:
        with self._connection.errors_named():
            token, offset = self._redis.hmget(self._progress, ["token", "offset"])
        if token != claim.token.encode() or (offset and int(offset)) != claim.offset:
            raise Fenced

    def load(self, ids: Sequence[str]) -> list[bytes | None]:
        with self._connection.errors_named():
            return list(self._redis.mget(self._keys(ids))) if ids else []

    def _write(
        self,
        claim: Claim,
        offset: int,
        outbox: bytes,
        counts: Mapping[str, int],
        ids: Sequence[str],
        marks: str,
        blobs: list[bytes],
    ) -> None:
        keys = [self._progress, self._seen, self._candidates, *self._keys(ids)]
        tally = " ".join(f"{name} {count}" for name, count in counts.items() if count)
        expected = "" if claim.offset is None else claim.offset
        arguments = (claim.token, expected, offset, outbox, int(time.time()), tally, marks, len(self._objects))
        with self._connection.errors_named():
            if not self._redis.eval(_WRITE, len(keys), *keys, *arguments, *blobs):
                raise Fenced
        claim.offset = offset

    def write(self, claim: Claim, offset: int, states: States, outbox: bytes, counts: Mapping[str, int]) -> None:
        """Store everything that a batch changed, or nothing if the claim has lapsed or Redis has gone back in time."""
        marks = "".join(["nc"[flag] for flag in states.summaries["candidate"].tolist()])
        self._write(claim, offset, outbox, counts, states.ids, marks, states.pack())

    def clear_outbox(self, claim: Claim) -> None:
        with self._connection.errors_named():
            self._redis.eval(_CLEAR, 1, self._progress, claim.token)

    def expire(self, claim: Claim, seconds: float) -> None:
        """Forget some of the objects that no message has named for so long. The outbox must be empty."""
        latest = time.time() - seconds - 1  # the stored clock is in whole seconds
        with self._connection.errors_named():
            ids = [name.decode() for name in self._redis.zrangebyscore(self._seen, 0, latest, 0, 10 * _PAGE)]
        if ids and claim.offset is not None:
            self._write(claim, claim.offset, b"", {"expired": len(ids)}, ids, "x" * len(ids), [])

    def progress(self) -> Progress:
        with self._connection.errors_named():
            names = [name for name in self._redis.hkeys(self._progress) if name.startswith(b"count:")]
            offset, *values = self._redis.hmget(self._progress, ["offset", *names])
            sizes = self._redis.zcard(self._seen), self._redis.scard(self._candidates)
        counts = {key.decode().removeprefix("count:"): int(n or 0) for key, n in zip(names, values, strict=True)}
        return Progress(offset and int(offset), Counter(counts), *sizes)

    def ids(self) -> list[str]:
        with self._connection.errors_named():
            return sorted({name.decode() for name, _ in self._redis.zscan_iter(self._seen, count=_PAGE)})

    def states(self, ids: Sequence[str]) -> States:
        """Of those of the objects that are known."""
        found = {name: blob for name, blob in zip(ids, self.load(ids), strict=True) if blob}
        return States.unpack(list(found), list(found.values()))

    def pages(self) -> Iterator[States]:
        ids = self.ids()
        return (self.states(ids[start : start + _PAGE]) for start in range(0, len(ids), _PAGE))
