"""A Gaussian kernel density estimate with a bounded error.

Points sit in the leaves of a k-d tree. A query sums leaves from the nearest outwards, and stops when
all that remain could add no more than TOLERANCE of the sum. A NaN in a query drops that axis, which
for a product of Gaussians is the exact marginal density.
"""

import math

import numpy as np

from qsostream.science.compiled import Array, f32, fast_exp, i32, index, kernel, vector_kernel

TOLERANCE = 1e-3
LEAF = 128
_RING = 5.0  # leaves are taken in rings this wide in squared distance
_FAR = 1e6  # in bandwidths: where padding sits, and as far as a query is allowed to
_DONE = 1e30
NO_GROUP = -1


def _leaves(points: Array, members: Array) -> list[Array]:
    if len(members) <= LEAF:
        return [members]
    own = points[members]
    order = members[np.argsort(own[:, own.std(axis=0).argmax()], kind="stable")]
    half = LEAF * math.ceil(len(members) / LEAF / 2)
    return _leaves(points, order[:half]) + _leaves(points, order[half:])


@vector_kernel
def _box_distances(low: Array, high: Array, axes: Array, query: Array, out: Array) -> None:
    for leaf in range(len(out)):
        out[leaf] = 0
    for k in range(len(axes)):
        axis, value = axes[k], query[k]
        for leaf in range(index(len(out))):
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
def _leaf_distances(
    tree: tuple[Array, ...], leaves: Array, axes: Array, query: Array, group: int, out: Array
) -> None:
    blocks, groups = tree[0], tree[1]
    for place in range(index(len(leaves))):
        leaf, start = leaves[place], place * index(LEAF)
        for j in range(index(LEAF)):
            out[start + j] = f32(_DONE) if groups[leaf, j] == group else f32(0)
        for k in range(len(axes)):
            axis, value = axes[k], query[k]
            for j in range(index(LEAF)):
                gap = blocks[leaf, axis, j] - value
                out[start + j] += gap * gap


@kernel
def _log_sums(tree: tuple[Array, ...], queries: Array, own_groups: Array, floors: Array) -> Array:
    leaf_count, width = len(tree[0]), queries.shape[1]
    result = np.empty(len(queries))
    bounds, ring = np.empty(leaf_count, np.float32), np.empty(16, np.uint64)
    squares = np.empty(len(ring) * LEAF, np.float32)
    axes, query = np.empty(width, np.uint64), np.empty(width, np.float32)
    for row in range(len(queries)):
        known = 0
        for axis in range(width):
            if not np.isnan(queries[row, axis]):
                axes[known], query[known] = axis, min(max(queries[row, axis], -_FAR / 10), _FAR / 10)
                known += 1
        _box_distances(tree[2], tree[3], axes[:known], query, bounds)
        total, reference = 0.0, f32(_DONE)  # the sum is total * exp(-reference / 2)
        while True:
            nearest = _smallest(bounds)
            if nearest >= f32(_DONE):
                break
            remaining = math.log(LEAF * _kernel_sum(bounds, nearest) / TOLERANCE) - nearest / 2
            if total > 0 and remaining < max(math.log(total) - reference / 2, floors[row]):
                break
            count = 0
            for leaf in range(leaf_count):
                if bounds[leaf] <= nearest + f32(_RING):
                    ring[count], bounds[leaf] = leaf, _DONE
                    count += 1
                if count == len(ring) or (count and leaf == leaf_count - 1):
                    _leaf_distances(tree, ring[:count], axes[:known], query, own_groups[row], squares)
                    closest = _smallest(squares[: count * LEAF])
                    if closest < reference:
                        total, reference = total * math.exp((closest - reference) / 2), closest
                    total += _kernel_sum(squares[: count * LEAF], reference)
                    count = 0
        result[row] = math.log(total) - reference / 2
    return result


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
        blocks = np.full((len(leaves), points.shape[1], LEAF), _FAR, np.float32)
        labels = np.full((len(leaves), LEAF), NO_GROUP - 1, np.int32)
        low, high = np.empty((2, points.shape[1], len(leaves)), np.float32)
        for k, members in enumerate(leaves):
            own = scaled[members]
            blocks[k, :, : len(members)] = own.T
            labels[k, : len(members)] = 0 if groups is None else groups[members]
            low[:, k], high[:, k] = own.min(axis=0), own.max(axis=0)
        self._tree = (blocks, labels, low, high)

    def log_density(
        self, queries: Array, leave_out: Array | None = None, floor: Array | None = None
    ) -> Array:
        """ln density at each query, without the points of group `leave_out`.

        Where the density is below `floor` (a logarithm too), the error is bounded by TOLERANCE of the floor.
        """
        widths = np.where(np.isnan(queries), 0, np.log(self.bandwidths * math.sqrt(2 * math.pi)))
        norm = widths.sum(axis=1) + math.log(self.count)
        groups = np.full(len(queries), NO_GROUP) if leave_out is None else leave_out
        floors = np.full(len(queries), -np.inf) if floor is None else floor + norm
        scaled = np.ascontiguousarray(queries / self.bandwidths, np.float32)
        return _log_sums(self._tree, scaled, groups.astype(np.int32), floors) - norm
