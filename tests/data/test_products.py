"""Products that are rearranged for speed, against NumPy's."""

import numpy as np
import pytest
import torch

from tests.threads import threads
from torchmtl.data import rows_times


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n_rows", [0, 5, 600, 602])
@pytest.mark.parametrize("n_columns", [1, 7, 130])
@pytest.mark.parametrize("stride", [1, 2])
def test_rows_times_is_the_product_laid_out_by_row(n_threads, dtype, n_rows, n_columns, stride):
    # Small integers make every order of summation exact.
    generator = np.random.default_rng(0)
    x, matrix = generator.integers(-9, 9, (n_rows, 12)), generator.integers(-9, 9, (12, n_columns))
    left, right = torch.tensor(x, dtype=dtype), torch.tensor(matrix, dtype=dtype)
    with threads(n_threads):
        product = rows_times(left[:, ::stride], right[::stride])
    np.testing.assert_array_equal(product, x[:, ::stride] @ matrix[::stride])
    assert product.dtype == dtype
    assert product.is_contiguous()
