"""A run with solves tightens its limit, and ends at a solution."""

import itertools

import pytest
import torch
from sklearn.linear_model import Ridge
from torch.testing import assert_close

import torchmtl as mtl
from tests.training.runs import (
    N_UNITS,
    STEPS,
    data,
    features,
    loader,
    network,
    optimizer_of,
    setup,
    train,
)

X, Y = data()


def loss_of(model):
    return float(mtl.MultiTaskLoss()(model.eval()(X), Y).detach())


@pytest.mark.parametrize(
    ("regularizer", "size", "expected"),
    [
        (mtl.MaxFeatures(3), lambda head: int(head.support.sum()), [8] * 2 + [5] + [3] * 7),
        (mtl.MaxRank(1), lambda head: head.rank, [3] * 2 + [2] + [1] * 7),
    ],
    ids=["features", "rank"],
)
def test_the_limit_tightens_by_equal_factors(regularizer, size, expected):
    model, optimizer, schedule = setup(regularizer)
    sizes, within = [], []
    for _ in range(STEPS):
        train(model, optimizer, schedule, 1)
        sizes.append(size(model[-1]))
        within.append(schedule.within_limit)
    assert sizes == expected
    assert within == [False] * 3 + [True] * 7
    assert schedule.finished
    assert model[-1].regularizer is regularizer
    assert model[-1].held is None


def test_the_last_solve_is_a_light_ridge_on_the_kept_features():
    model, optimizer, schedule = setup(mtl.MaxFeatures(3), tol=1e-12)
    train(model, optimizer, schedule, STEPS)
    kept = features(model, X)[:, model[-1].support]
    variance = kept.var(0, correction=0)
    scaled = kept / variance.lerp(variance.median(), 0.1).sqrt()
    expected = Ridge(3 / 10).fit(scaled, Y).predict(scaled)
    assert_close(model(X).detach(), torch.as_tensor(expected), atol=1e-5, rtol=0)
    assert schedule.solution.objective == pytest.approx(loss_of(model))
    assert schedule.solution.gap is None


@pytest.mark.parametrize(
    "regularizer",
    [mtl.L21(0.05), mtl.Trace(0.05), mtl.Decomposed(shared=mtl.L21(0.05), own=mtl.L1(0.04))],
    ids=repr,
)
def test_under_a_convex_regularizer_it_ends_at_the_optimum(regularizer):
    model, optimizer, schedule = setup(regularizer, solves=1)
    train(model, optimizer, schedule, STEPS)
    optimum = mtl.solve(features(model, X), Y, regularizer).objective
    assert loss_of(model) + float(model[-1].penalty().detach()) == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize(
    "regularizer",
    [
        mtl.MaxFeatures(N_UNITS + 1),
        pytest.param(mtl.Decomposed(low=mtl.MaxRank(2), own=mtl.L1(0.1)), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_limit_among_other_terms_is_met(regularizer):
    model, optimizer, schedule = setup(regularizer, solves=2)
    train(model, optimizer, schedule, STEPS)
    assert model[-1].penalty().isfinite()
    assert loss_of(model) < 0.1 * float(Y.var(0).sum()) / 2


@pytest.mark.parametrize(
    ("limit", "rest"),
    [
        (mtl.MaxFeatures(3), mtl.L21(0.01)),
        (mtl.MaxFeatures(4), mtl.MaxRank(2) + mtl.Ridge(0.01)),
        (mtl.MaxRank(2), mtl.Ridge(0.01)),
    ],
    ids=repr,
)
def test_the_last_solve_is_that_of_the_other_terms_on_what_the_cuts_left(limit, rest):
    model, optimizer, schedule = setup(limit + rest)
    train(model, optimizer, schedule, STEPS)
    head, x = model[-1], features(model, X)
    if isinstance(limit, mtl.MaxFeatures):
        left = x[:, head.support]
    else:
        left = x @ torch.linalg.svd(head.weight.detach()).Vh[:2].T
    optimum = mtl.solve(left, Y, rest).objective
    assert loss_of(model) + float(head.penalty().detach()) == pytest.approx(optimum, abs=1e-5)


def test_the_last_solve_under_a_rank_is_reduced_rank_regression_on_all_features():
    model, optimizer, schedule = setup(mtl.MaxRank(1) + mtl.Ridge(0.01))
    train(model, optimizer, schedule, STEPS)
    x = features(model, X)
    ridge = torch.from_numpy(Ridge(alpha=0.01 * len(x)).fit(x, Y).coef_)
    metric = x.T.cov(correction=0) + 0.01 * torch.eye(N_UNITS)
    leading = torch.linalg.eigh(ridge @ metric @ ridge.T).eigenvectors[:, -1:]
    assert_close(model[-1].weight.detach(), leading @ leading.T @ ridge, rtol=0, atol=1e-6)


def test_a_schedule_runs_under_autocast_and_a_gradient_scaler():
    x, y = data(torch.float32)
    model, scaler = (
        network(mtl.MaxFeatures(3) + mtl.Ridge(0.01)).float(),
        torch.amp.GradScaler("cpu"),
    )
    optimizer = optimizer_of(model)
    schedule = mtl.RefitSchedule(model, [(x, y)], loss="squared", steps=STEPS, solves=3)
    for _ in range(STEPS):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = mtl.MultiTaskLoss()(model(x), y)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        with torch.autocast("cpu", torch.bfloat16):
            schedule.step()
    head = model[-1]
    with torch.autocast("cpu", torch.bfloat16):
        left = features(model, x)[:, head.support].double()
    expected = torch.from_numpy(Ridge(alpha=0.01 * len(x)).fit(left, y).predict(left))
    found = left @ head.weight[:, head.support].double().T + head.bias
    assert (left.shape[1], head.weight.dtype) == (3, torch.float32)
    assert (found - expected).square().mean() < 1e-4 * y.square().mean()


def test_only_the_last_solve_reads_all_the_rows():
    model, optimizer, schedule = setup(mtl.MaxFeatures(3), sample_rows=32)
    read = []
    model.register_forward_pre_hook(lambda m, x: None if m.training else read.append(len(x[0])))
    schedule.start()
    train(model, optimizer, schedule, STEPS + 2)
    assert sum(read) == 4 * 32 + len(X)


def test_it_finds_the_true_features_and_keeps_a_regression_beside_a_classifier():
    x = torch.randn(300, 40, generator=torch.Generator().manual_seed(0))
    y = {"kind": x[:, :3].argmax(1), "price": 0.1 * x[:, 7]}
    loss = {"kind": "cross_entropy", "price": "squared"}
    torch.manual_seed(0)
    head = mtl.MultiTaskLinear(40, {"kind": 3, "price": 1}, regularizer=mtl.MaxFeatures(4))
    schedule = mtl.RefitSchedule(head, [(x * 100, y)], loss=loss, steps=100)
    assert schedule.finish().selected_features == (0, 1, 2, 7)


@pytest.mark.parametrize("regularizer", [mtl.MaxFeatures(3), mtl.L21(0.01)], ids=repr)
def test_a_task_that_a_sample_misses_keeps_its_weights(regularizer):
    model, y = network(regularizer), Y.clone()
    y[:, 1] = torch.nan
    before = model[-1].weight[1].detach().clone()
    mtl.RefitSchedule(model, [(X, y)], loss="squared", steps=STEPS).start()
    assert_close(model[-1].weight[1].detach(), before)


@pytest.mark.parametrize("training", [True, False], ids=["training", "frozen statistics"])
def test_only_the_last_solve_needs_batch_norms_running_statistics(training):
    x, penalty = 10 * X + 5, mtl.Ridge(0.1)
    head = mtl.MultiTaskLinear(6, 4, regularizer=penalty)
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(6), head).double().train(training)
    running = x / (1 + model[0].eps) ** 0.5
    in_a_step = (x - x.mean(0)) / x.std(0, correction=0) if training else running
    schedule = mtl.RefitSchedule(model, [(x, Y)], loss="squared", steps=STEPS, tol=1e-9)
    for solve, seen in (schedule.start, in_a_step), (schedule.finish, running):
        solve()
        expected = Ridge(alpha=0.1 * len(x)).fit(seen, Y).coef_
        assert_close(head.weight.detach(), torch.from_numpy(expected), atol=1e-3, rtol=0)
    assert not model[0].running_mean.any()


def test_a_last_batch_of_one_row_passes_a_batch_norm():
    model, batches = network(mtl.MaxFeatures(3)), [(X[:-1], Y[:-1]), (X[-1:], Y[-1:])]
    before = model[-1].weight.detach().clone()
    mtl.RefitSchedule(model, batches, loss="squared", steps=STEPS).start()
    assert (model[-1].weight != before).all()


def test_an_optimizer_that_applies_no_regularizer_is_reported_and_the_limit_still_met():
    model = network(mtl.MaxFeatures(3))
    schedule = mtl.RefitSchedule(model, loader(), loss="squared", steps=4)
    with pytest.warns(UserWarning, match=r"No optimizer applies the head's MaxFeatures\(3\)"):
        train(model, torch.optim.Adam(model.parameters()), schedule, 4)
    assert model[-1].support.sum() == 3


def test_a_run_that_ends_with_no_feature_says_so():
    with pytest.warns(mtl.DataWarning, match="largest useful strength"):
        train(*setup(mtl.L21(50.0), solves=0), STEPS)


@pytest.mark.parametrize(
    "regularizer",
    [
        mtl.MaxFeatures(5, per_output=2, keep=[7]),
        mtl.MaxFeatures(None, per_output=2) + mtl.Ridge(0.01),
        mtl.MaxFeatures(4, keep=[0]) + mtl.MaxRank(2),
        mtl.L21(0.05) + mtl.MaxRank(2),
    ],
    ids=repr,
)
def test_joined_limits_hold_from_the_last_cut_on(regularizer):
    model, optimizer, schedule = setup(regularizer, solves=2)
    train(model, optimizer, schedule, 5)
    assert schedule.within_limit
    assert model[-1].penalty().isfinite()
    train(model, optimizer, schedule, STEPS - 5)
    assert model[-1].penalty().isfinite()
    assert loss_of(model) < 0.15 * float(Y.var(0).sum()) / 2


def test_the_curve_has_the_held_out_loss_at_each_size():
    model, optimizer, schedule = setup(mtl.MaxFeatures(1), validation=loader(shuffle=True))
    model[1].momentum = 1.0  # The curve is in eval mode, and this run is too short for a lag.
    train(model, optimizer, schedule, STEPS)
    assert list(schedule.curve) == [12, 5, 2, 1]
    assert schedule.curve[1] == pytest.approx(loss_of(model))
    assert schedule.curve[1] > 2 * schedule.curve[5]  # The targets have two directions.


def test_accumulated_batches_make_the_run_that_whole_ones_do():
    labels, ends = (Y > 0).double(), []
    for size, options in (48, {}), (12, {"batches_per_step": 4}):
        model = network(mtl.MaxFeatures(3), noisy=False)
        batches = list(zip(X.split(size), labels.split(size), strict=True))
        schedule = mtl.RefitSchedule(model, batches, loss="logistic", steps=12, solves=1, **options)
        train(model, optimizer_of(model), schedule, 12, labels=labels, loss="logistic")
        ends.append(model(X).detach())
    assert_close(*ends, rtol=0, atol=0.01)


def test_the_last_solve_reads_as_much_of_a_stream_as_the_run_took():
    class Stream:
        def __iter__(self):
            return itertools.cycle(zip(X.split(8), Y.split(8), strict=True))

    model, read = network(mtl.L21(0.05)), []
    schedule = mtl.RefitSchedule(model, Stream(), loss="squared", steps=3, batches_per_step=4)
    schedule.start()
    model.register_forward_pre_hook(lambda _, x: read.append(len(x[0])))
    schedule.finish()
    assert sum(read) == 3 * 4 * 8


def test_learned_sharing_ends_at_its_solve_and_trains_under_the_prior_in_between():
    model, optimizer, schedule = setup(mtl.LearnedSharing(), solves=1)
    train(model, optimizer, schedule, STEPS - 1)
    assert_close(model[-1].penalty(), schedule.solution.prior(model[-1].weight))
    train(model, optimizer, schedule, 1)
    x = features(model, X)
    expected = mtl.solve(x, Y, schedule.solution.prior).predict(x)
    assert_close(model(X).detach(), expected, atol=1e-2, rtol=0)


def test_a_half_precision_model_ends_within_its_limit():
    model = network(mtl.MaxFeatures(3), noisy=False).bfloat16()
    batches = [data(torch.bfloat16)]
    schedule = mtl.RefitSchedule(model, batches, loss="squared", steps=4, solves=2)
    train(model, optimizer_of(model), schedule, 4)
    assert model[-1].support.sum() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batches": iter([])}, "used up by one pass"),
        ({"steps": 0}, "steps is 0"),
        ({"steps": 2.5}, "steps is 2.5"),
        ({"solves": -1}, "solves is -1"),
        ({"loss": "logit"}, "logit"),
        ({"method": "fastest"}, "fastest"),
        ({"ignore_index": "none"}, "ignore_index"),
        ({"validation": iter([])}, "used up by one pass"),
        ({"batches_per_step": 0}, "batches_per_step is 0"),
        ({"layers": [0]}, "give a dict"),
        ({"layers": {"4": mtl.MaxFeatures(2)}}, "key '4'"),
        ({"layers": {"0": mtl.L21(0.1)}}, r"give MaxFeatures\(k\)"),
        ({"layers": {"0": mtl.MaxFeatures(2, keep=[6])}}, "column 6"),
        ({"init": torch.zeros(4, 12)}, "init has no meaning"),
    ],
)
def test_a_bad_option_shows_before_the_training(options, message):
    model = network(mtl.MaxFeatures(3))
    with pytest.raises((TypeError, ValueError), match=message):
        mtl.RefitSchedule(model, **{"batches": [], "loss": "squared", "steps": 5, **options})
    assert model[-1].held is None


def test_a_cut_refuses_sparse_inputs():
    options = {"batches": [(X.to_sparse(), Y)], "loss": "squared", "steps": STEPS}
    head = mtl.MultiTaskLinear(6, 4, regularizer=mtl.MaxRank(1)).double()
    with pytest.raises(TypeError, match="The head got sparse inputs"):
        mtl.RefitSchedule(head, **options).start()
    with pytest.raises(TypeError, match="The layer '0' got sparse inputs"):
        mtl.RefitSchedule(network(None), layers={"0": mtl.MaxFeatures(2)}, **options).finish()
