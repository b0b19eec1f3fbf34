"""Events that wait in Redis between the write of their states and their publication."""

import numpy as np

from qsostream.pipeline.topics import TOPICS, Outgoing

_NULL = -1


def pack_outbox(outgoing: Outgoing) -> bytes:
    """A count, then for each record its topic and the sizes of its key and value, then all their bytes."""
    parts = [part for records in outgoing.values() for record in records for part in record]
    index = np.empty((len(parts) // 2, 3), "<i4")
    index[:, 0] = np.repeat([TOPICS.index(topic) for topic in outgoing], list(map(len, outgoing.values())))
    index[:, 1:] = np.reshape([_NULL if part is None else len(part) for part in parts], (-1, 2))
    return b"".join((len(index).to_bytes(4, "little"), index.tobytes(), *filter(None, parts)))


def unpack_outbox(packed: bytes) -> Outgoing:
    count = int.from_bytes(packed[:4], "little")
    outgoing: Outgoing = {}
    at = 4 + 12 * count
    for topic, key_size, value_size in np.frombuffer(packed, "<i4", 3 * count, 4).reshape(-1, 3).tolist():
        middle = at + max(key_size, 0)
        end = middle + max(value_size, 0)
        record = (None if key_size == _NULL else packed[at:middle], None if value_size == _NULL else packed[middle:end])
        outgoing.setdefault(TOPICS[topic], []).append(record)
        at = end
    return outgoing
