import numpy as np
import pytest

from sparsechan.kernel import native
from sparsechan.kernel.pilots import extract_pilots, extract_pilots_twin

COUNTS, COLUMNS = np.array([2, 0], np.int32), np.array([[1, 3, 0], [0, 0, 0]], np.int32)
INVERSES = np.array([[1j, 2, 0], [0, 0, 0]], np.complex64)


@pytest.mark.parametrize("extract", [extract_pilots, extract_pilots_twin])
def test_pilots_are_divided_by_what_was_sent_and_padding_stays_zero(extract):
    symbols = np.arange(24, dtype=np.complex64).reshape(1, 3, 8)[:, :, ::2]
    symbols[:, :, 0] = np.nan
    found = extract(symbols, np.array([0, 1, 0], np.int32), COUNTS, COLUMNS, INVERSES)
    np.testing.assert_array_equal(found, [[[2j, 12, 0], [0, 0, 0], [18j, 44, 0]]])
    assert extract(symbols[:, :0], np.zeros(0, np.int32), COUNTS, COLUMNS, INVERSES).shape == (1, 0, 3)


@pytest.mark.skipif(native is None, reason="the C++ kernel is not in use")
@pytest.mark.parametrize(("length", "row", "cause"), [(3, 0, "outside the symbol"), (4, 2, "outside the grid")])
def test_the_kernel_never_reads_outside_its_arrays(length, row, cause):
    with pytest.raises(ValueError, match=cause):
        extract_pilots(np.ones((1, 1, length), np.complex64), np.array([row]), COUNTS, COLUMNS, INVERSES)
