import numpy as np
import pytest

import reference
from qsostream.science.density import TOLERANCE, Density


@pytest.mark.parametrize(("count", "width"), [(1, 1), (129, 2), (5000, 8), (3000, 11)])
@pytest.mark.parametrize("bandwidth", [0.1, 0.5])
def test_the_pruned_sum_is_within_its_tolerance_of_the_exact_one(count, width, bandwidth):
    rng = np.random.default_rng(count)
    points, queries = rng.standard_t(4, (count, width)), rng.standard_t(4, (60, width))
    queries[:, 1:][rng.random((60, width - 1)) < 0.2] = np.nan
    bandwidths = bandwidth * rng.uniform(0.5, 2, width)
    exact = [reference.log_density(points, bandwidths, query) for query in queries]
    assert Density(points, bandwidths).log_density(queries) == pytest.approx(exact, abs=TOLERANCE, rel=1e-5)


def test_a_query_far_from_everything_has_a_finite_density():
    density = Density(np.random.default_rng(0).normal(size=(300, 3)), np.full(3, 0.01))
    assert (np.abs(density.log_density(np.array([[50.0, 0, 0], [1e30, 0, 0]]))) < 1e11).all()


def test_a_group_is_left_out_whole():
    rng = np.random.default_rng(1)
    points, groups, widths = rng.normal(size=(600, 2)), np.arange(600) % 200, np.full(2, 0.1)
    exact = [reference.log_density(points[groups != k], widths, points[k]) + np.log(597 / 600) for k in range(20)]
    assert Density(points, widths, groups).log_density(points[:20], groups[:20]) == pytest.approx(exact, abs=TOLERANCE)
