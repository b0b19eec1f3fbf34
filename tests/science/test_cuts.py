import numpy as np

from qsostream.science import cuts


def test_a_cut_without_its_data_is_null():
    i, w1, w2 = np.array([[17, 17, 20, 17], [15, 16, 15, np.nan], [15.5, 15, 15.5, 15]])
    np.testing.assert_array_equal(cuts.wise_cut(i, w1, w2), [1, 0, 0, np.nan])
    np.testing.assert_array_equal(cuts.white_dwarf_cut(np.array([-0.3, 0.2, np.nan]), np.full(3, -0.3)), [1, 0, np.nan])
    amplitudes = np.array([0.1, 0.01, 1, np.nan])
    np.testing.assert_array_equal(cuts.schmidt_box(amplitudes, np.full(4, 0.3)), [1, 0, 0, np.nan])
