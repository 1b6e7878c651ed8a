import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from muforge import InputError
from muforge.windows import read_labels, read_windows, spread


@pytest.mark.parametrize("stored", [(5, 3, 8), (5, 1, 3, 8), (5, 3, 8, 1), (3, 8), (1, 3, 8)])
def test_axes_of_length_one_may_come_or_go(stored):
    array = np.asfortranarray(np.arange(np.prod(stored)).reshape(stored))
    windows = read_windows(array, (1, 1, 3, 8), "--calibrate")
    np.testing.assert_array_equal(windows, np.arange(array.size).reshape(-1, 1, 3, 8))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((5, 8, 3)), r"Transpose it to the shape \(windows, 3, 8\)"),
        (np.zeros((5, 24)), "Save an array"),
        (np.zeros((0, 3, 8)), "no real numbers"),
        (np.zeros((5, 3, 8), complex), "no real numbers"),
        (np.full((5, 3, 8), 1e300), "infinite"),
        (np.array([{}]), "never loads"),
    ],
)
def test_wrong_windows_are_refused_by_cause(tmp_path, array, message):
    np.save(tmp_path / "windows.npy", array)
    with pytest.raises(InputError, match=message):
        read_windows(tmp_path / "windows.npy", (1, 3, 8), "--calibrate")


def test_a_header_that_claims_terabytes_is_refused(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**11, 3, 8)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="damaged"):
        read_windows(tmp_path / "huge.npy", (1, 3, 8), "--calibrate")


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ([1, 0, 1], ["left", "right"]),
        (["right", "left", "right"], ["left", "right"]),
        ([[2.0], [1.0], [2.0]], ["1", "2"]),
    ],
)
def test_labels_are_names_or_indices(labels, classes):
    assert read_labels(np.array(labels), 3, classes).tolist() == [1, 0, 1]


def test_labels_counted_from_one_are_not_guessed_at():
    with pytest.raises(InputError, match="--classes 1,2"):
        read_labels(np.array([1, 2, 2]), 3, ["0", "1"])


@given(st.integers(1, 2000), st.integers(1, 300))
def test_spread_picks_distinct_indices_in_order(total, most):
    picked = spread(total, most)
    assert len(picked) == min(total, most)
    assert (np.diff(picked) > 0).all() and picked[0] >= 0 and picked[-1] < total
