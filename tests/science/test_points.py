import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qsostream.science.points import POINT, UNFORCED, insert_point
from support import points

POINTS = st.tuples(
    st.integers(0, 7),
    st.sampled_from([19, 19.1]),
    st.sampled_from([0.02, 0.03]),
    st.sampled_from([0, UNFORCED, UNFORCED | 16, 32, 48 | 8, 2, 64]),
    st.integers(-2, 2),
)


@given(st.lists(POINTS, min_size=1, max_size=20), st.randoms(use_true_random=False))
def test_a_rolling_band_ignores_order_and_repeats(rows, random):
    def rolled(rows):
        band, count = np.zeros(4, POINT), 0
        for time, mag, err, flags, shift in rows:
            point = points([54_000 + time], [mag], err, flags=flags)
            point["shift"] = shift
            count, _ = insert_point(band, count, point[0])
        return band[:count]

    assert rolled(rows).tolist() == rolled(random.sample(rows * 2, 2 * len(rows))).tolist()
    assert (rolled(rows)["mjd"] - 54_000).tolist() == sorted({row[0] for row in rows})[-4:]
