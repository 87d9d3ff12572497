"""Labels without noise, and tasks that repeat each other, drive the variances to their limits."""

import pytest
import torch

import torchmtl as mtl


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("n_rows", "n_features"), [(30, 4), (200, 6), (60, 40), (900, 5)])
@pytest.mark.parametrize("kind", ["columns", "copies", "unrelated"])
def test_an_exact_linear_model_is_found(kind, n_rows, n_features, seed):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(n_rows, n_features, generator=generator)
    weight = torch.randn(3, n_features, generator=generator)
    if kind != "unrelated":
        weight = torch.eye(n_features)[[0, 1, 0]] if kind == "columns" else weight[[0, 0, 0]]
    fit = mtl.solve(X, X @ weight.T, mtl.LearnedSharing())
    assert (fit.weight - weight).norm() < 0.02 * weight.norm()
