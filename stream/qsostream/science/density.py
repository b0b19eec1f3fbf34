"""A Gaussian kernel density estimate with a bounded error.

Points sit in the leaves of a k-d tree. A query sums leaves from the nearest outwards, and stops when
all that remain could add no more than TOLERANCE of the sum. A NaN in a query drops that axis, which
for a product of Gaussians is the exact marginal density.
"""

import math

import numpy as np

from qsostream.science.compiled import Array, f32, fast_exp, i32, index, kernel, scratch, vector_kernel

TOLERANCE = 2e-3  # of a density, which keeps a probability within 1e-3
LEAF = 128
_AXES, _LEAVES_AT_ONCE = 4, 16
_RING = 5.0  # leaves are taken in rings this wide in squared distance
_FAR = 1e6  # in bandwidths: where padding sits, and as far as a query is allowed to
_DONE = 1e30
NO_GROUP = -1


def _leaves(points: Array, members: Array) -> list[Array]:
    if len(members) <= LEAF:
        return [members]
    coordinates = points[members]
    order = members[np.argsort(coordinates[:, coordinates.std(axis=0).argmax()], kind="stable")]
    half = LEAF * math.ceil(len(members) / LEAF / 2)
    return _leaves(points, order[:half]) + _leaves(points, order[half:])


@vector_kernel
def _box_distances(low: Array, high: Array, query: Array, weights: Array, out: Array) -> None:
    for leaf in range(len(out)):
        out[leaf] = 0
    for axis in range(index(len(low))):
        value = query[axis]
        for leaf in range(index(len(out) if weights[axis] else 0)):
            gap = max(low[axis, leaf] - value, value - high[axis, leaf], f32(0))
            out[leaf] += gap * gap


@vector_kernel
def _smallest(values: Array) -> float:
    bits = values.view(np.int32)  # positive floats order as integers do, and integer min vectorises
    least = bits[0]
    for k in range(len(bits)):
        least = min(least, bits[k])
    return i32(least).view(np.float32)


@vector_kernel
def _kernel_sum(squares: Array, reference: float) -> float:
    total = f32(0)
    for k in range(len(squares)):
        total += fast_exp(f32(0.5) * (reference - squares[k]))
    return total


@vector_kernel
def _leaf_distances(blocks: Array, leaves: Array, query: Array, weights: Array, out: Array) -> None:
    """Four axes at a pass, so that the sum stays in a register. A weight of 0 drops an axis."""
    for slot in range(index(len(leaves))):
        leaf, start = leaves[slot], slot * index(LEAF)
        for j in range(index(LEAF)):
            out[start + j] = 0
        for a in range(index(0), index(len(query)), index(_AXES)):
            b, c, d = a + index(1), a + index(2), a + index(3)
            qa, qb, qc, qd = query[a], query[b], query[c], query[d]
            wa, wb, wc, wd = weights[a], weights[b], weights[c], weights[d]
            for j in range(index(LEAF)):
                first = wa * blocks[leaf, a, j] - qa
                second = wb * blocks[leaf, b, j] - qb
                third = wc * blocks[leaf, c, j] - qc
                fourth = wd * blocks[leaf, d, j] - qd
                out[start + j] += first * first + second * second + third * third + fourth * fourth


@vector_kernel
def _leave_out(groups: Array, leaves: Array, group: int, out: Array) -> None:
    for slot in range(index(len(leaves))):
        leaf, start = leaves[slot], slot * index(LEAF)
        for j in range(index(LEAF)):
            out[start + j] = f32(_DONE) if groups[leaf, j] == group else out[start + j]


@kernel
def _log_sums(tree: tuple[Array, ...], queries: Array, known: Array, query_groups: Array, result: Array) -> None:
    blocks, groups, low, high = tree
    bounds = scratch(low.shape[1], np.float32)
    ring = scratch(len(blocks) + 1, np.uint64)
    squares = scratch(_LEAVES_AT_ONCE * LEAF, np.float32)
    for row in range(len(queries)):
        query, weights = queries[row], known[row]
        _box_distances(low, high, query, weights, bounds)
        total, reference = 0.0, f32(_DONE)  # the sum is total * exp(-reference / 2)
        while True:
            nearest = _smallest(bounds)
            if nearest >= f32(_DONE) / 2:
                break
            remaining = math.log(LEAF * _kernel_sum(bounds, nearest) / TOLERANCE) - nearest / 2
            if total > 0 and remaining < math.log(total) - reference / 2:
                break
            count, edge = index(0), nearest + f32(_RING)
            for leaf in range(index(len(blocks))):  # without a branch, which would be mispredicted
                ring[count] = leaf
                count += index(bounds[leaf] <= edge)
            for slot in range(count):
                bounds[ring[slot]] = _DONE
            for first in range(0, np.int64(count), _LEAVES_AT_ONCE):
                leaves = ring[first : min(first + _LEAVES_AT_ONCE, np.int64(count))]
                distances = squares[: len(leaves) * LEAF]
                _leaf_distances(blocks, leaves, query, weights, distances)
                if query_groups[row] != NO_GROUP:
                    _leave_out(groups, leaves, query_groups[row], distances)
                closest = _smallest(distances)
                if closest < reference:
                    total, reference = total * math.exp((closest - reference) / 2), closest
                total += _kernel_sum(distances, reference)
        result[row] = math.log(total) - reference / 2


def kernel_volume(features: Array, bandwidths: Array) -> Array:
    """ln of the volume of a kernel over the known features. Adding it to a density takes its units away."""
    return np.where(np.isnan(features), 0, np.log(bandwidths * math.sqrt(2 * math.pi))).sum(axis=1)


class Density:
    """The density of `points`, with one bandwidth for each axis.

    `groups` marks points that come from one object, so that a self-test can leave them out together.

    >>> density = Density(np.zeros((1, 2)), np.ones(2))
    >>> np.exp(density.log_density(np.array([[0.0, 0.0], [0.0, np.nan]]))).round(4)
    array([0.1592, 0.3989])
    """

    def __init__(self, points: Array, bandwidths: Array, groups: Array | None = None) -> None:
        self.bandwidths, self.count = bandwidths, len(points)
        scaled = (points / bandwidths).astype(np.float32)
        leaves = _leaves(scaled, np.arange(len(points)))
        width = points.shape[1]
        blocks = np.full((len(leaves), width + -width % _AXES, LEAF), _FAR, np.float32)
        labels = np.full((len(leaves), LEAF), NO_GROUP, np.int32)
        # Boxes are padded too, to a whole number of vector loops, with ones that are never opened.
        low, high = np.full((2, width, len(leaves) + -len(leaves) % 64), math.sqrt(_DONE), np.float32)
        for k, members in enumerate(leaves):
            coordinates = scaled[members]
            blocks[k, :width, : len(members)] = coordinates.T
            labels[k, : len(members)] = 0 if groups is None else groups[members]
            low[:, k], high[:, k] = coordinates.min(axis=0), coordinates.max(axis=0)
        self._tree = (blocks, labels, low, high)

    def log_density(self, queries: Array, leave_out: Array | None = None) -> Array:
        """ln density at each query, which must have one known feature, without the points of group `leave_out`."""
        scaled, known = np.zeros((2, len(queries), self._tree[0].shape[1]), np.float32)
        scaled[:, : queries.shape[1]] = np.nan_to_num(queries / self.bandwidths).clip(-_FAR / 10, _FAR / 10)
        known[:, : queries.shape[1]] = ~np.isnan(queries)
        groups = np.full(len(queries), NO_GROUP) if leave_out is None else leave_out
        sums = np.empty(len(queries))
        _log_sums(self._tree, scaled, known, groups.astype(np.int32), sums)
        return sums - kernel_volume(queries, self.bandwidths) - math.log(self.count)
