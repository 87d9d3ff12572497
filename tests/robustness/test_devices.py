"""What can be proved about GPUs on any machine, and a solve on each device that there is."""

import itertools

import pytest
import torch

import torchmtl as mtl
from tests.robustness.cases import (
    CONVEX,
    LAYOUTS,
    METHODS,
    NOT_CONVEX,
    assert_gap_is_a_bound,
    lay_out,
    problems_for,
    regularizer_for,
)
from tests.robustness.watch import TF32, Operations, ReadBacks
from tests.solvers.oracle import LOSSES, Oracle, make_problem
from tests.versions import OLD
from torchmtl import _numerics

MIXED = ["squared", "cross_entropy", "hinge"]
# Every regularizer, with the losses and layouts taken in turn.
ACROSS = list(zip(CONVEX, itertools.cycle(LOSSES), itertools.cycle(LAYOUTS), strict=False))
cut_short = pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")


def assert_would_run_on_a_gpu(X, Y, name, loss, layout, **options):
    """No tensor is made on the default device or goes to NumPy, and CUDA has every kernel."""
    data, regularizer = lay_out(layout, X, Y), regularizer_for(name, X, Y, loss)
    options = {"regularizer": regularizer, "loss": loss, "max_iter": 25} | options
    expected = mtl.solve(**data, **options)
    with torch.device("meta"), Operations() as operations, ReadBacks() as reads:
        fit = mtl.solve(**data, **options)
        fit.predict(data["X"], data.get("task"))
        mtl.solve(**data, **options | {"init": fit, "max_iter": 1})
    assert torch.equal(fit.weight, expected.weight)
    assert not operations.without_cuda_kernel()
    assert not reads.counts.keys() & {"numpy", "__array__", "__dlpack__", "cpu"}


@pytest.mark.slow
@cut_short
@pytest.mark.parametrize("method", METHODS)
def test_every_method_would_run_on_a_gpu(method):
    for (loss, name), layout in zip(problems_for(method), itertools.cycle(LAYOUTS), strict=False):
        options = {"method": method, "max_iter": 25 if method == "auto" else 3}
        assert_would_run_on_a_gpu(*make_problem(loss), name, loss, layout, **options)


@pytest.mark.slow
@cut_short
@pytest.mark.parametrize(
    ("name", "loss", "layout"),
    [*ACROSS, *((name, "squared", "long") for name in NOT_CONVEX), ("l21", MIXED, "long")],
)
def test_every_loss_and_regularizer_would_run_on_a_gpu(name, loss, layout):
    X, Y = make_problem(loss)
    Y[::7, 0] = torch.nan
    assert_would_run_on_a_gpu(X, Y, name, loss, layout)


@cut_short
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("memory_limit", [0, 2**30])
@pytest.mark.sampled
def test_wide_float32_problems_would_run_on_a_gpu(memory_limit, layout):
    X, Y = make_problem(n=20, d=300)
    method = mtl.solvers.Auto(memory_limit=memory_limit)
    assert_would_run_on_a_gpu(X.float(), Y, "l21", "squared", layout, method=method)


@cut_short
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge", "calibrated"])
def test_the_default_method_reads_nothing_back_between_its_checks(loss):
    X, Y = make_problem(loss)

    def count(n_iter):
        with ReadBacks() as reads:
            fit = mtl.solve(X, Y, mtl.L21(0.05), loss=loss, tol=0, max_iter=n_iter)
        assert fit.n_iter == n_iter
        return reads.counts

    assert count(3) == count(7)  # Its first check is due later than either.


def test_the_watchers_see_what_they_look_for():
    x = torch.rand(3, 3)
    with Operations() as operations, ReadBacks() as reads:
        torch.histogram(x, 2)
        x[x > 0].sum().item()
        x.numpy()
    assert operations.without_cuda_kernel() == {("histogram.bin_ct", "CUDA")}
    assert reads.counts == {"index": 1, "_local_scalar_dense": 1, "numpy": 1}


@pytest.fixture
def tf32_allowed():
    matmul = torch.backends.cuda.matmul
    name, value = ("allow_tf32", True) if OLD else ("fp32_precision", "tf32")
    before = getattr(matmul, name)
    setattr(matmul, name, value)
    yield
    setattr(matmul, name, before)


@pytest.mark.sampled
@pytest.mark.usefixtures("tf32_allowed")
@pytest.mark.parametrize("layout", ["shared", "long"])
@pytest.mark.parametrize(
    ("loss", "name"), [("squared", "l21"), ("logistic", "trace"), ("hinge", "l1")]
)
def test_tf32_does_not_spoil_a_certificate(loss, name, layout):
    X, Y = make_problem(loss)
    X = X.float()
    options = {"regularizer": regularizer_for(name, X, Y), "loss": loss}
    with TF32():
        fit = mtl.solve(**lay_out(layout, X, Y), **options, tol=1e-6)
        spoilt = X @ X.T
    assert (spoilt - X @ X.T).abs().max() > 1e-3, "the user's setting should still hold"
    assert_gap_is_a_bound(fit, Oracle(X, Y, **options))


@pytest.mark.parametrize(("name", "loss", "layout"), ACROSS)
@pytest.mark.sampled
def test_a_device_without_float64_works_in_float32(name, loss, layout, monkeypatch):
    X, Y = (tensor.float() for tensor in make_problem(loss, n=60, d=6))
    data = lay_out(layout, X, Y)
    options = {"regularizer": regularizer_for(name, X, Y, loss), "loss": loss}
    with monkeypatch.context() as patch, Operations() as operations:
        patch.setattr(_numerics, "DEVICES_WITHOUT_FLOAT64", {"cpu"})
        fit = mtl.solve(**data, **options)
    assert torch.float64 not in operations.dtypes
    # Here the certificate itself is summed in float32.
    assert_gap_is_a_bound(fit, Oracle(X, Y, **options), slack=16 * torch.finfo(X.dtype).eps)


@pytest.mark.sampled
@pytest.mark.parametrize("layout", ["shared", "long"])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_solution_is_on_the_device_of_x(loss, layout, device):
    X, Y = (tensor.float() for tensor in make_problem(loss))
    data = lay_out(layout, X, Y)
    data = {name: value.to(device) for name, value in data.items() if value is not None}
    fit = mtl.solve(**data, regularizer=mtl.L21(0.05), loss=loss)
    for tensor in fit.weight, fit.bias, fit.support, fit.predict(data["X"], data.get("task")):
        assert tensor.device == data["X"].device
    slack = max(2e-7, 16 * torch.finfo(_numerics.precise_dtype(device)).eps)
    assert_gap_is_a_bound(fit, Oracle(X, Y, mtl.L21(0.05), loss=loss), slack=slack)
