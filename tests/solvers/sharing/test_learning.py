import io

import pytest
import torch

import torchmtl as mtl
from tests.accelerator import Accelerator
from tests.ranks import run_ranks
from tests.real_data import load_or_skip
from tests.solvers.sharing.problems import KINDS, as_table, cosine, labels, make
from torchmtl import _numerics

LEARNED = mtl.LearnedSharing()
SUITED = {"common": mtl.TaskVariance, "directions": mtl.Trace, "features": mtl.L21}


def error(fit, weight):
    """The expected squared error on new rows."""
    return float(((fit.weight - weight).square().sum(1) + fit.bias.square()).mean()) + 0.25


def best_error(X, y, weight, kind, **options):
    """That of the best strength in hindsight."""
    return min(error(mtl.solve(X, y, kind(3.0**-k), **options), weight) for k in range(-2, 5))


@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_each_kind_and_matches_the_regularizer_that_suits(kind):
    X, y, task, weight = make(kind)
    fit = mtl.solve(X, y, LEARNED, task=task)
    assert fit.sharing.shares[kind] > 0.7
    assert sum(fit.sharing.shares.values()) == pytest.approx(1)
    assert error(fit, weight) < 1.15 * best_error(X, y, weight, SUITED[kind], task=task)
    if kind == "features":
        assert set(fit.sharing.relevance.topk(4).indices.tolist()) == {0, 1, 2, 3}


def test_unrelated_tasks_share_nothing():
    X, y, task, weight = make("unrelated")
    fit = mtl.solve(X, y, LEARNED, task=task)
    assert fit.sharing.shares["own"] > 0.95
    assert error(fit, weight) < 1.01 * best_error(X, y, weight, mtl.Ridge, task=task)


@pytest.mark.parametrize(
    ("shape", "plan"),
    [
        ((1, 30, 4), "no sharing, checked by leave-one-out"),
        ((3, 600, 4), "checked by folds"),
    ],
)
def test_the_plan_names_the_prior_and_its_check(shape, plan):
    X, y, task, _ = make(shape=shape)
    assert f"{plan}; then " in mtl.solve(X, y, LEARNED, task=task).plan


@pytest.mark.parametrize("n_rows", [60, 700])
def test_noise_that_tasks_have_in_common_does_not_pass_for_sharing(n_rows):
    X = torch.randn(n_rows, 30, dtype=torch.float64)
    weight = torch.randn(10, 30, dtype=torch.float64) / 30**0.5
    Y = X @ weight.T + torch.randn(n_rows, 1) + 0.3 * torch.randn(n_rows, 10)
    assert error(mtl.solve(X, Y, LEARNED), weight) < 1.03 * best_error(X, Y, weight, mtl.Ridge)


@pytest.mark.parametrize("loss", ["huber", "logistic", "poisson", "cross_entropy"])
def test_every_loss_gains_from_a_common_weight(loss):
    X, y, task, weight = make(loss=loss, shape=(20, 20, 15))
    found, alone = (
        mtl.solve(X, y, regularizer, task=task, loss=loss).weight
        for regularizer in (LEARNED, mtl.Ridge(0.1))
    )
    if loss == "cross_entropy":
        found, alone = found[1::2] - found[::2], alone[1::2] - alone[::2]
    assert cosine(alone, weight) < 0.8 < 0.9 < cosine(found, weight)


def test_tasks_of_different_losses_borrow_from_each_other():
    X, _, task, weight = make(shape=(16, 20, 15))
    losses = ["squared", "huber", "logistic", "poisson"] * 4
    z = (X * weight[task]).sum(1).split(20)
    y = torch.cat(list(map(labels, z, losses)))
    assert cosine(mtl.solve(X, y, LEARNED, task=task, loss=losses).weight, weight) > 0.88


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        ("squared", {}),
        ("logistic", {"standardize": True}),
        ("poisson", {"reduction": "sum", "bias": False}),
    ],
)
def test_a_solve_under_the_prior_gives_the_same_weight_with_a_gap(loss, options):
    X, y, task, _ = make("features", loss)
    options = {"task": task, "loss": loss, "tol": 1e-14, **options}
    fit = mtl.solve(X * torch.linspace(0.5, 3, 50), y, LEARNED, **options)
    again = mtl.solve(X * torch.linspace(0.5, 3, 50), y, fit.prior, **options)
    assert (fit.gap, fit.converged, fit.regularizer) == (None, True, LEARNED)
    assert again.gap < 1e-8
    torch.testing.assert_close(again.weight, fit.weight, atol=1e-5, rtol=0)


def test_every_layout_gives_the_same_fit():
    X, y, task, _ = make()
    X = X * (X.abs() > 0.7)
    expected = mtl.solve(X, y, LEARNED, task=task, tol=1e-12)
    table, order = as_table(y, task), torch.randperm(len(y))
    for data, options in [
        ((X, table), {}),
        ((X.to_sparse(), table), {"reduction": "mean"}),
        ((X.split(12), y.split(12)), {"reduction": "sum", "task_weight": range(1, 21)}),
        ((X[order], y[order]), {"task": task[order]}),
        ((X, table.nan_to_num(1e3)), {"sample_weight": 7.0 * ~table.isnan()}),
    ]:
        fit = mtl.solve(*data, LEARNED, tol=1e-12, **options)
        torch.testing.assert_close(fit.weight, expected.weight, atol=1e-4, rtol=0)
        torch.testing.assert_close(fit.bias, expected.bias, atol=1e-4, rtol=0)


def test_standardize_makes_the_features_units_irrelevant():
    X, y, task, _ = make()
    units = torch.logspace(-3, 3, 20, dtype=torch.float64)
    plain, scaled = (mtl.solve(x, y, LEARNED, task=task, standardize=True) for x in (X, X * units))
    torch.testing.assert_close(scaled.weight * units, plain.weight, atol=1e-3, rtol=0)
    again = mtl.solve(X * units, y, scaled.training_prior, task=task, tol=1e-10)
    torch.testing.assert_close(again.weight * units, plain.weight, atol=1e-3, rtol=0)


# With 30 labels a task's own unit is known to 13%, which blurs a common weight a little.
@pytest.mark.parametrize(("n_changed", "growth"), [(1, 1.02), (20, 1.1)])
def test_tasks_in_other_units_disturb_no_one(n_changed, growth):
    X, y, task, weight = make(shape=(20, 30, 20))
    unit = torch.ones(20, dtype=torch.float64)
    unit[:n_changed] = torch.logspace(3, -1, n_changed)
    plain = mtl.solve(X, y, LEARNED, task=task)
    fit = mtl.solve(X, (y + 5) * unit[task], LEARNED, task=task)
    errors = [
        (w - weight).square().sum(1).mean() for w in (plain.weight, fit.weight / unit[:, None])
    ]
    assert errors[1] + 0.25 < growth * (errors[0] + 0.25)
    assert (fit.bias / unit - 5).abs().max() < 0.5


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_task_with_one_label_one_class_or_none_borrows(loss):
    X, y, task, weight = make(loss=loss, shape=(20, 20, 10))
    table = as_table(y + 4 * (loss == "squared"), task)
    table[:, 0], table[21:, 1], table[40:60, 2] = torch.nan, torch.nan, table[40:60, 2].max()
    fit = mtl.solve(X, table, LEARNED, loss=loss)
    assert cosine(fit.weight[:2], weight[:2]) > 0.9
    assert (fit.bias[:2] - 4 * (loss == "squared")).abs().max() < 1
    assert fit.bias.abs().max() < 10
    if loss == "logistic":
        assert cosine(fit.weight[2:3], weight[2:3]) > 0.7


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_task_with_few_labels_borrows_from_tasks_with_many(loss):
    X, y, task, weight = make(loss=loss, shape=(4, 600, 20))
    y[10:600] = torch.nan
    fit = mtl.solve(X, y, LEARNED, task=task, loss=loss)
    assert cosine(fit.weight[:1], weight[:1]) > 0.85
    assert cosine(fit.weight[1:], weight[1:]) > 0.97


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (torch.ones(1, 3), torch.ones(1)),
        (torch.zeros(5, 2), torch.arange(10.0).view(5, 2)),
        (torch.eye(4), torch.full((4, 3), 2.0)),
        (torch.eye(6)[:, :3], torch.eye(6)[:, :3]),
    ],
    ids=["one label", "no signal", "constant labels", "no noise"],
)
def test_degenerate_data_give_a_sensible_fit(X, y):
    fit = mtl.solve(X, y, LEARNED)
    assert (fit.predict(X) - y).square().mean() <= 1.1 * y.var(0, correction=0).mean() + 1e-6


def test_it_says_which_tasks_are_related():
    X, weight = torch.randn(400, 30), torch.randn(2, 30)
    Y = X @ weight[[0, 1, 0, 1]].T * torch.tensor([1, 1, 1, -1]) + 2 * torch.randn(400, 4)
    Y[torch.arange(400)[:, None] % 8 != torch.arange(4)] = torch.nan
    found = mtl.solve(X, dict(zip("abcd", Y.T, strict=True)), LEARNED).sharing
    assert [*found.related("a", 1), *found.related("b", 1)] == ["c", "d"]
    assert found.borrowing[0, 2] > 0.3 > -0.3 > found.borrowing[1, 3]
    assert [line.split()[0] for line in str(found).splitlines()] == list(found.shares)
    with pytest.raises(ValueError, match="task is 'e'"):
        found.related("e")


def test_a_fit_is_repeatable_and_can_be_saved():
    X, y, task, _ = make()
    state, file = torch.get_rng_state(), io.BytesIO()
    fit = mtl.solve(X.float(), y, LEARNED, task=task)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(mtl.solve(X.float(), y, LEARNED, task=task).weight, fit.weight)
    torch.save(fit, file)
    loaded = torch.load(io.BytesIO(file.getvalue())).to("cpu")
    assert (loaded.regularizer, loaded.prior) == (LEARNED, fit.prior)
    assert torch.equal(loaded.sharing.borrowing, fit.sharing.borrowing)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "shape"), [("directions", None), ("common", (3, 600, 5))])
def test_it_runs_on_the_device_of_X(kind, shape):
    X, y, task, _ = make(kind, shape=shape)
    expected = mtl.solve(X, y, LEARNED, task=task)
    with Accelerator() as gpu:
        X, y, task = (each.to(gpu.device) for each in (X, y, task))
        fit = mtl.solve(X, y, LEARNED, task=task)
        assert fit.weight.device == fit.sharing.relevance.device == gpu.device
        torch.testing.assert_close(fit.weight.cpu(), expected.weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_it_needs_no_float64(kind, monkeypatch):
    X, y, task, weight = make(kind)
    expected = error(mtl.solve(X, y, LEARNED, task=task), weight)
    monkeypatch.setattr(_numerics, "DEVICES_WITHOUT_FLOAT64", {"cpu"})
    assert error(mtl.solve(X.float(), y.float(), LEARNED, task=task), weight) < 1.01 * expected


@pytest.mark.parametrize(
    "call",
    [
        lambda X, y: mtl.path(X, y, LEARNED),
        lambda X, y: mtl.cross_validate(X, y, LEARNED),
        lambda X, y: mtl.max_strength(X, y, LEARNED),
        lambda X, y: mtl.solve(X, y, LEARNED, differentiable=True),
        lambda X, y: mtl.solve(X, y, LEARNED, loss="hinge"),
        lambda X, y: mtl.solve(X, y, mtl.L21(0.1) + LEARNED),
        lambda X, y: mtl.solve(X, y, mtl.Decomposed(one=LEARNED, other=mtl.L1(0.1))),
        lambda X, y: 2 * LEARNED,
        lambda X, y: LEARNED(X),
    ],
)
def test_what_cannot_work_is_refused(call):
    with pytest.raises(ValueError, match=r"LearnedSharing\(\)"):
        call(torch.randn(20, 3), torch.randint(2, (20, 2)))


def refuse_sharded_rows(rank):
    with pytest.raises(ValueError, match="sharded"):
        mtl.solve(torch.eye(4), torch.eye(4), LEARNED, process_group=torch.distributed.group.WORLD)


@pytest.mark.slow
def test_sharded_rows_are_refused():
    run_ranks(refuse_sharded_rows, 2)


@pytest.mark.real_data
def test_eight_ratings_a_person_are_enough():
    data = load_or_skip(mtl.datasets.load_computer_survey)
    tests = torch.rand(data.y.shape).argsort(0) >= 8
    fit = mtl.solve(data.X, data.y.masked_fill(tests, torch.nan), LEARNED)
    errors = (fit.predict(data.X) - data.y).masked_fill(~tests, torch.nan)
    assert errors.square().nanmean(0).sqrt().mean() < 1.97
