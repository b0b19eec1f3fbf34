"""The objects' states in Redis.

All keys of a partition share one hash tag, so one script can write them together on a Redis Cluster too.
"""

import math
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qsostream.pipeline.brokers.interface import Fenced
from qsostream.pipeline.state.objects import States
from qsostream.pipeline.state.redis_client import Connection

# Each script's KEYS are progress, seen, candidates and then objects, and its first argument is the claim's token.
# A full Redis lets a script go on once it has deleted something, so those that must work then start with HDEL.
_OWNED = "if redis.call('HGET', KEYS[1], 'token') ~= ARGV[1] then return 0 end "
_CLAIM = """
redis.call('HDEL', KEYS[1], 'token')
redis.call('HSET', KEYS[1], 'token', ARGV[1])
return redis.call('HGETALL', KEYS[1])
"""
_CLEAR = _OWNED + "redis.call('HDEL', KEYS[1], 'outbox') return 1"
_CONDEMN = _OWNED + "redis.call('HDEL', KEYS[1], 'damaged') redis.call('HSET', KEYS[1], 'damaged', 1) return 1"
_RESET = _OWNED + "redis.call('DEL', KEYS[1], KEYS[2], KEYS[3]) redis.call('HSET', KEYS[1], 'token', ARGV[1]) return 1"
# ARGV: token, length of an object key's prefix, the count to add to.
_FORGET = (
    _OWNED
    + """
local before = redis.call('ZCARD', KEYS[2])
for k = 4, #KEYS do
  local id = string.sub(KEYS[k], ARGV[2] + 1)
  redis.call('DEL', KEYS[k])
  redis.call('ZREM', KEYS[2], id)
  redis.call('SREM', KEYS[3], id)
end
local left = redis.call('ZCARD', KEYS[2])
redis.call('HINCRBY', KEYS[1], ARGV[3], before - left)
if redis.call('HEXISTS', KEYS[1], 'objects') == 1 then redis.call('HINCRBY', KEYS[1], 'objects', left - before) end
return 1
"""
)
# ARGV: token, expected offset, next offset, outbox, clock, counts, candidacy (c or n for each object), length of an
# object key's prefix, anchor, the published offset that the outbox follows, its note, then the states.
_WRITE = (
    _OWNED
    + """
local progress = redis.call('HMGET', KEYS[1], 'offset', 'objects')
if (progress[1] or '') ~= ARGV[2] then return 0 end
if progress[2] and tonumber(progress[2]) ~= redis.call('ZCARD', KEYS[2]) then return 0 end
redis.call('HSET', KEYS[1], 'offset', ARGV[3], 'outbox', ARGV[4])
redis.call('HSET', KEYS[1], 'anchor', ARGV[9], 'follows', ARGV[10], 'note', ARGV[11])
for name, count in string.gmatch(ARGV[6], '(%S+) (%d+)') do redis.call('HINCRBY', KEYS[1], 'count:' .. name, count) end
for first = 4, #KEYS, 1000 do
  local states, seen, members, others = {}, {}, {}, {}
  for k = first, math.min(first + 999, #KEYS) do
    local id, n = string.sub(KEYS[k], ARGV[8] + 1), #states
    if string.sub(ARGV[7], k - 3, k - 3) == 'c' then members[#members + 1] = id else others[#others + 1] = id end
    states[n + 1], states[n + 2], seen[n + 1], seen[n + 2] = KEYS[k], ARGV[k + 8], ARGV[5], id
  end
  redis.call('MSET', unpack(states))
  redis.call('ZADD', KEYS[2], unpack(seen))
  if #members > 0 then redis.call('SADD', KEYS[3], unpack(members)) end
  if #others > 0 then redis.call('SREM', KEYS[3], unpack(others)) end
end
redis.call('HSET', KEYS[1], 'objects', redis.call('ZCARD', KEYS[2]))
return 1
"""
)
_PAGE = 1000
_SPOT_CHECKS = 50
_LOST_KEYS = "Redis has lost some objects' keys"


def key_prefix(namespace: str, partition: int | str) -> str:
    return f"{namespace or 'qsostream'}:{{{namespace}/{partition}}}:"


@dataclass
class Claim:
    token: str  # random, because a counter would repeat itself after Redis lost its data
    offset: int | None = None
    outbox: bytes | None = None
    anchor: str = ""  # of the last message applied
    follows: str | None = None  # the published offset when the outbox was made; None in a store of version 1
    note: str = ""  # to commit with the outbox
    messages: int = 0


@dataclass
class Progress:
    offset: int | None
    anchor: str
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

    def _run(self, script: str, claim: Claim, ids: Sequence[str] = (), *arguments: Any) -> Any:
        keys = [self._progress, self._seen, self._candidates, *self._keys(ids)]
        with self._connection.errors_named():
            if not (result := self._redis.eval(script, len(keys), *keys, claim.token, *arguments)):
                raise Fenced
        return result

    def claim(self) -> Claim:
        """Take the partition from whoever had it."""
        token = uuid.uuid4().hex
        listed = self._run(_CLAIM, Claim(token))
        found = {name.decode(): value for name, value in zip(listed[::2], listed[1::2], strict=True)}
        offset = int(found["offset"]) if "offset" in found else None
        texts = {name: found[name].decode() for name in ("anchor", "follows", "note") if name in found}
        return Claim(token, offset, found.get("outbox") or None, messages=int(found.get("count:messages", 0)), **texts)

    def _all_exist(self, ids: Sequence[str]) -> bool:
        with self._connection.errors_named():
            return not ids or bool(self._redis.exists(*self._keys(ids)) == len(ids))

    def _index_is_whole(self) -> bool:
        script = "return {redis.call('HMGET', KEYS[1], 'offset', 'objects', 'damaged'), redis.call('ZCARD', KEYS[2])}"
        with self._connection.errors_named():
            (offset, objects, damaged), indexed = self._redis.eval(script, 2, self._progress, self._seen)
        return not damaged and (offset is not None or not indexed) and int(objects or indexed) == indexed

    def is_whole(self) -> bool:
        """Whether every object that was stored is still there."""
        ids = self.ids()
        return self._index_is_whole() and all(self._all_exist(ids[k : k + _PAGE]) for k in range(0, len(ids), _PAGE))

    def verify(self, claim: Claim) -> None:
        """Raise Fenced if the claim has lapsed, or if a few objects drawn at random show a loss."""
        with self._connection.errors_named():
            token, offset = self._redis.hmget(self._progress, ["token", "offset"])
            drawn = [name.decode() for name in self._redis.zrandmember(self._seen, _SPOT_CHECKS) or ()]
        if token != claim.token.encode() or (offset and int(offset)) != claim.offset:
            raise Fenced
        if not (self._index_is_whole() and self._all_exist(drawn)):
            raise Fenced(_LOST_KEYS)

    def _get(self, ids: Sequence[str]) -> list[bytes | None]:
        with self._connection.errors_named():
            return list(self._redis.mget(self._keys(ids))) if ids else []

    def load(self, ids: Sequence[str]) -> list[bytes | None]:
        """None for an object that is new. Raises Fenced for one that is lost."""
        blobs = self._get(ids)
        if new := [name for name, blob in zip(ids, blobs, strict=True) if blob is None]:
            with self._connection.errors_named():
                if any(score is not None for score in self._redis.zmscore(self._seen, new)):
                    raise Fenced(_LOST_KEYS)
        return blobs

    def write(self, claim: Claim, after: Claim, states: States, counts: Mapping[str, int]) -> None:
        """Store everything that a batch changed, or nothing if the claim has lapsed or Redis has gone back in time."""
        marks = "".join(["nc"[flag] for flag in states.summaries["candidate"].tolist()])
        tally = " ".join(f"{name} {count}" for name, count in counts.items() if count)
        moves = ("" if claim.offset is None else claim.offset, after.offset, after.outbox or b"", int(time.time()))
        context = (len(self._objects), after.anchor, after.follows or "", after.note)
        self._run(_WRITE, claim, states.ids, *moves, tally, marks, *context, *states.pack())

    def clear_outbox(self, claim: Claim) -> None:
        self._run(_CLEAR, claim)

    def wipe(self, claim: Claim) -> Claim:
        """Forget the whole partition. It stays marked as damaged until that is done."""
        self._run(_CONDEMN, claim)
        ids = self.ids()
        for start in range(0, len(ids), _PAGE):
            self._run(_FORGET, claim, ids[start : start + _PAGE], len(self._objects), "count:wiped")
        self._run(_RESET, claim)
        return Claim(claim.token)

    def expire(self, claim: Claim, seconds: float) -> None:
        """Forget some of the objects that no message has named for so long. It works on a full Redis."""
        if ids := self.touched(0, time.time() - seconds - 1, 5 * _PAGE):  # the stored clock is in whole seconds
            self._run(_FORGET, claim, ids, len(self._objects), "count:expired")

    def touched(self, since: float, until: float = math.inf, limit: int = -1) -> list[str]:
        """The objects last written between these times of the clock."""
        with self._connection.errors_named():
            return [name.decode() for name in self._redis.zrangebyscore(self._seen, since, until, 0, limit)]

    def latest_clock(self) -> float:
        with self._connection.errors_named():
            return max((clock for _, clock in self._redis.zrange(self._seen, -1, -1, withscores=True)), default=0)

    def progress(self) -> Progress:
        with self._connection.errors_named():
            names = [name for name in self._redis.hkeys(self._progress) if name.startswith(b"count:")]
            offset, anchor, *values = self._redis.hmget(self._progress, ["offset", "anchor", *names])
            sizes = self._redis.zcard(self._seen), self._redis.scard(self._candidates)
        counts = {key.decode().removeprefix("count:"): int(n or 0) for key, n in zip(names, values, strict=True)}
        return Progress(offset and int(offset), (anchor or b"").decode(), Counter(counts), *sizes)

    def ids(self) -> list[str]:
        with self._connection.errors_named():
            return sorted({name.decode() for name, _ in self._redis.zscan_iter(self._seen, count=_PAGE)})

    def states(self, ids: Sequence[str]) -> States:
        """Of those of the objects that are known."""
        found = {name: blob for name, blob in zip(ids, self._get(ids), strict=True) if blob}
        return States.unpack(list(found), list(found.values()))

    def pages(self) -> Iterator[States]:
        ids = self.ids()
        return (self.states(ids[start : start + _PAGE]) for start in range(0, len(ids), _PAGE))
