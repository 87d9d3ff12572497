"""What every regularizer promises."""

import copy
import inspect
import pickle

import cvxpy as cp
import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import CASES, CONVEX, SHAPE, weight
from tests.regularizers.oracle import cvxpy_penalty
from torchmtl._storable import from_config, to_config

every = pytest.mark.parametrize("regularizer", CASES, ids=repr)
every_convex = pytest.mark.parametrize("regularizer", CONVEX, ids=repr)
STEPS = [0.1, 1.0, 4.0]


def minimise(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def envelope(regularizer, v, w, step):
    return float((v - w).square().sum() / 2 + step * regularizer(v))


def test_every_exported_regularizer_has_a_case():
    exported = [getattr(mtl.regularizers, name) for name in mtl.regularizers.__all__]
    kinds = {k for k in exported if issubclass(k, mtl.Regularizer) and not inspect.isabstract(k)}
    assert kinds == {*map(type, CASES), mtl.LearnedSharing}  # which is no function of the weight
    assert {kind.__name__ for kind in kinds} <= set(mtl.__all__)


@pytest.mark.sampled
@every_convex
def test_the_prox_and_the_value_match_cvxpy(regularizer):
    w, V = weight(0), cp.Variable(SHAPE)
    penalty, constraints = cvxpy_penalty(regularizer, V)
    least = minimise(cp.sum_squares(V - w.numpy()) / 2 + 0.9 * penalty, constraints)
    v = regularizer.prox(w, 0.9)
    torch.testing.assert_close(v, torch.from_numpy(V.value), atol=3e-4, rtol=0)
    assert envelope(regularizer, v, w, 0.9) == pytest.approx(least, abs=1e-6)


@pytest.mark.sampled
@every_convex
def test_the_prox_is_firmly_non_expansive(regularizer):
    for seed, step in enumerate(STEPS):
        a, b = weight(seed), weight(seed) + weight(seed + 10) / 10**seed
        moved = regularizer.prox(a, step) - regularizer.prox(b, step)
        assert moved.square().sum() <= (moved * (a - b)).sum() + 1e-9


@every
@pytest.mark.sampled
def test_no_other_point_beats_the_prox(regularizer):
    for seed, step in enumerate(STEPS):
        w = weight(seed)
        v = regularizer.prox(w, step)
        least = envelope(regularizer, v, w, step)
        assert least < torch.inf
        for size in (1e-3, 0.1, 1.0):
            rival = v + size * weight(seed + 20)
            if regularizer(rival).isinf():
                rival = regularizer.prox(rival, 1e-3)  # which brings it inside the constraint
            assert least <= envelope(regularizer, rival, w, step) + 1e-8


@pytest.mark.sampled
@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_dtype_device_and_input_are_kept(regularizer, dtype, device):
    w = weight(1, dtype).to(device)
    before = w.clone()
    v = regularizer.prox(w, 0.9)
    value = regularizer(v)
    assert torch.equal(w, before)
    assert (v.dtype, value.dtype, v.device, value.shape) == (dtype, dtype, w.device, ())
    assert v.data_ptr() != w.data_ptr()
    assert value.isfinite()
    precise = regularizer.prox(w.cpu().double(), 0.9)
    rounding = torch.finfo(dtype).eps * (32 if dtype == torch.float32 else 2)
    torch.testing.assert_close(v.cpu().double(), precise, atol=rounding, rtol=rounding)


@pytest.mark.sampled
@every
def test_the_prox_is_differentiable_in_the_weight_and_the_step(regularizer):
    inputs = weight(2).requires_grad_(), torch.tensor(0.9, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(regularizer.prox, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.sampled
@every
def test_the_value_is_differentiable(regularizer):
    inside = weight(3).abs() / 20
    if isinstance(regularizer, mtl.MaxFeatures | mtl.MaxRank):
        inside = inside.requires_grad_()
        assert torch.autograd.gradcheck(lambda w: regularizer(regularizer.prox(w, 1.0)), inside)
    else:
        assert torch.autograd.gradcheck(regularizer, inside.requires_grad_(), fast_mode=True)


AWKWARD = {
    "zero": torch.zeros(SHAPE),
    "ties": torch.ones(SHAPE),
    "repeated singular values": torch.eye(*SHAPE) * 2,
    "zero groups": weight(4, torch.float32) * torch.tensor([0, 0, 1, 1, 0, 1]),
}


@pytest.mark.sampled
@every
@pytest.mark.parametrize("step", [0.0, 1.0])
def test_gradients_are_finite_at_awkward_points(regularizer, step):
    for name, point in AWKWARD.items():
        w, t = point.double().requires_grad_(), torch.tensor(step).double().requires_grad_()
        v = regularizer.prox(w, t)
        ((v * weight(5)).sum() + regularizer(v) + 0 * t).backward()
        assert w.grad.isfinite().all(), name
        assert t.grad.isfinite(), name


@every
def test_nan_is_never_turned_into_zeros(regularizer):
    w = weight(6)
    w[1, 2] = torch.nan
    assert regularizer.prox(w, 100.0)[1, 2].isnan()


@pytest.mark.sampled
@every
def test_it_is_an_immutable_value(regularizer):
    stored = from_config(to_config(regularizer), mtl.Regularizer)
    for twin in copy.deepcopy(regularizer), pickle.loads(pickle.dumps(regularizer)), stored:
        assert twin == regularizer
        assert hash(twin) == hash(regularizer)
        assert torch.equal(twin.prox(weight(7), 0.5), regularizer.prox(weight(7), 0.5))
    with pytest.raises(AttributeError, match="immutable"):
        regularizer.strength = 2.0


@every
def test_a_multiple_is_a_longer_step(regularizer):
    w = weight(8)
    torch.testing.assert_close((3 * regularizer).prox(w, 0.2), regularizer.prox(w, 0.6))


@every
def test_a_negative_step_is_refused(regularizer):
    with pytest.raises(ValueError, match="step is -1"):
        regularizer.prox(weight(0), -1.0)
