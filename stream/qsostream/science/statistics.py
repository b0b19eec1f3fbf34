"""The median, for kernels. Numba's own takes seconds to compile."""

import numpy as np

from qsostream.science.compiled import Array, kernel, scratch


@kernel
def median(sample: Array) -> float:
    """By quickselect."""
    values = scratch(len(sample), np.float64)
    for k in range(len(sample)):
        values[k] = sample[k]
    middle, low, high = len(values) // 2, 0, len(values) - 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        low, high = (left if right < middle else low), (right if middle < left else high)
    if len(values) % 2:
        return float(values[middle])
    below = -np.inf
    for k in range(middle):
        below = max(below, values[k])
    return float(below + values[middle]) / 2


@kernel
def middle_of(first: float, second: float, third: float) -> float:
    return max(min(first, second), min(max(first, second), third))
