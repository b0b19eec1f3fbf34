"""Positions on the sky."""

import numpy as np

from qsostream.science.compiled import Array


def unit_vectors(ra: Array | float, dec: Array | float) -> Array:
    alpha, delta = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(delta) * np.cos(alpha), np.cos(delta) * np.sin(alpha), np.sin(delta)], axis=-1)


def _chord_to_degrees(chord: Array) -> Array:
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))


def separation(ra: Array | float, dec: Array | float, other_ra: float, other_dec: float) -> Array:
    """In degrees, as are the positions."""
    return _chord_to_degrees(np.linalg.norm(unit_vectors(ra, dec) - unit_vectors(other_ra, other_dec), axis=-1))


class SkyIndex:
    """Finds the nearest of a fixed set of positions."""

    def __init__(self, ra: Array, dec: Array) -> None:
        from scipy.spatial import KDTree  # slow to import, and most commands never need it

        self._tree = KDTree(unit_vectors(ra.astype(float), dec.astype(float)))

    def match(self, ra: Array, dec: Array, radius: float) -> Array:
        """The place of each position's nearest neighbour, or -1 if none is within `radius` degrees."""
        reach = 2 * np.sin(np.radians(radius) / 2)
        chords, indices = self._tree.query(unit_vectors(ra, dec), distance_upper_bound=reach)
        return np.where(np.isfinite(chords), indices, -1)


def matched(values: Array, indices: Array) -> Array:
    """`values` at the places that `SkyIndex.match` found, and NaN or empty text where it found none."""
    return np.append(values, "" if values.dtype.kind == "U" else np.nan)[indices]
