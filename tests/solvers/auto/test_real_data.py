"""Default solves of the real sets, checked by the optimality conditions."""

import pytest
import torch

import torchmtl as mtl
from tests.real_data import load_or_skip
from torchmtl.datasets import load_scene, load_school, load_tox21

pytestmark = pytest.mark.real_data
DUAL_NORMS = {
    mtl.L21: lambda g: g.norm(dim=0).max(),
    mtl.L1Inf: lambda g: g.abs().sum(0).max(),
    mtl.Trace: lambda g: torch.linalg.matrix_norm(g, 2),
}


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("loader", "loss", "regularizer"),
    [
        (load_school, "squared", mtl.L21(2.0)),
        (load_school, "squared", mtl.L1Inf(20.0)),
        (load_school, "squared", mtl.Trace(2.0)),
        (load_scene, "squared", mtl.L21(0.005)),
        (load_scene, "logistic", mtl.L21(0.005)),
        (load_tox21, "logistic", mtl.L21(0.005)),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_a_default_solve_is_optimal(loader, loss, regularizer):
    data = load_or_skip(loader)
    fit = mtl.solve(data.X, data.y, regularizer, task=data.task, loss=loss)
    assert fit.converged
    assert fit.weight.any()

    head = mtl.MultiTaskLinear.from_solution(fit)
    value = mtl.MultiTaskLoss(loss)(head(data.X, data.task), data.y, data.task)
    value.backward()
    penalty = float(regularizer(fit.weight))
    assert value.item() + penalty == pytest.approx(fit.objective, rel=1e-10)
    # −gradient ∈ ∂R(W): it lies on the edge of the dual ball, and pays the whole penalty.
    neg_gradient = -head.weight.grad
    assert DUAL_NORMS[type(regularizer)](neg_gradient) == pytest.approx(
        regularizer.strength, rel=0.02
    )
    assert (neg_gradient * fit.weight).sum() == pytest.approx(penalty, rel=0.02)
