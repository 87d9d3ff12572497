"""Rows sharded over two and three ranks give the solution of one process."""

import functools
import itertools
import re
from typing import NamedTuple

import pytest
import torch

import torchmtl as mtl
from tests.distributed.worker import fail, solve_all
from tests.ranks import run_ranks
from tests.robustness.cases import CONVEX, LAYOUTS, METHODS, lay_out, problems_for, regularizer_for
from tests.solvers.oracle import Oracle, make_problem

COVERED = ["squared", "logistic", "huber", "poisson", "calibrated", "cross_entropy"]
# Where the rows are cut. With three ranks, the first has none.
CUTS = {2: [0, 47, None], 3: [0, 0, 13, None]}
N = 60


class Case(NamedTuple):
    X: torch.Tensor
    Y: torch.Tensor
    layout: str
    options: dict

    def shard(self, rows):
        arguments = lay_out(self.layout, self.X[rows], self.Y[rows]) | self.options
        if "sample_weight" in arguments:
            arguments["sample_weight"] = arguments["sample_weight"][rows]
        return arguments


def case(loss="squared", name="l21", layout="shared", *, n=N, d=6, dtype=torch.float64, **options):
    X, Y = make_problem(loss, n=n, d=d)
    if layout != "shared":
        Y[:13, 0] = Y[47:, 2] = torch.nan  # so that a rank lacks a task
    regularizer = regularizer_for(name, X, Y, loss)
    return Case(X.to(dtype), Y, layout, {"regularizer": regularizer, "loss": loss, **options})


def rare_class():
    """Only one rank sees the last class of a task, and only one a task's positive labels."""
    X, Y, layout, options = case(["cross_entropy", "logistic", "squared"])
    Y[:47, 0].clamp_(max=1)
    Y[:47, 1] = 0
    return Case(X, Y, layout, options)


def missing_on_one_rank():
    problem = case()
    problem.Y[50:55, 1] = torch.nan
    return problem


def far_from_zero():
    problem = case(layout="sparse")
    return problem._replace(X=problem.X + 1e6)


WEIGHTS = 0.5 + torch.arange(3 * N, dtype=torch.float64).reshape(N, 3) % 4
SPECIAL = {
    "rare class": rare_class(),
    "labels missing on one rank": missing_on_one_rank(),
    "mean of 1e6": far_from_zero(),
    "row weights": case("logistic", sample_weight=WEIGHTS[:, 0], reduction="mean"),
    "label weights": case(layout="sparse", sample_weight=WEIGHTS, reduction="sum"),
    "no bias": case("poisson", layout="long", bias=False),
    "float32": case("logistic", dtype=torch.float32),
    "wide": case(d=300),
    "wide and long": case("huber", layout="long", d=100),
    "non-negative": case("logistic", "nonneg", "long"),
    "non-negative and fused": case(name="nonneg_fused"),
    "overlapping tasks": case("huber", "task_overlap", "sparse"),
    "clustered tasks": case("poisson", "clustered"),
    "capped": case(name="capped"),
    "mcp": case("logistic", "mcp", "long"),
    "scad": case(name="scad"),
    "rank in closed form": case(name="max_rank"),
    "rank": case("logistic", "max_rank", "long"),
    "warm start": case(init=torch.ones(3, 6)),
    "no matrices": case("logistic", method=mtl.solvers.Auto(memory_limit=0)),
    "inference mode": case("logistic", layout="long"),
    "meta as the default device": case("calibrated", layout="long"),
    "traffic on shared rows": case("logistic", n=3000),
    "traffic in the long layout": case("calibrated", layout="long", n=3000),
}
# Each regularizer meets two losses on two ranks, and a third on three.
GRID = [
    (size, f"{loss} {name} {layout}", (loss, name, layout))
    for (name, size), loss, layout in zip(
        itertools.product(CONVEX, [2, 2, 3]),
        itertools.cycle([*COVERED, "calibrated"]),
        itertools.cycle(LAYOUTS),
        strict=False,
    )
]
GOOD = {
    size: SPECIAL | {title: case(*choice) for ranks, title, choice in GRID if ranks == size}
    for size in CUTS
}

# What only the last rank is given, by the error that every rank must raise.
PLAIN = case("logistic")
ON_ONE_RANK = {
    "X has NaN at row 0": lambda data: {"X": data["X"] * torch.nan},
    "y has 2 rows": lambda data: {"y": data["y"][:2]},
    "labels of Logistic": lambda data: {"y": data["y"] + 0.5},
    "features in X is 5": lambda data: {"X": data["X"][:, :5]},
    "loss is 'sqared'": lambda data: {"loss": "sqared"},
    "reduction": lambda data: {"reduction": "avg"},
    "method is 'fsta'": lambda data: {"method": "fsta"},
    "init": lambda data: {"init": torch.zeros(2, 2)},
    "same loss": lambda data: {"loss": "squared"},
    "same .*bias": lambda data: {"bias": False},
    "same regularizer": lambda data: {"regularizer": mtl.L21(0.06)},
    "same .*tol": lambda data: {"tol": 1e-3},
    "callback": lambda data: {"callback": fail},
}
REFUSED = {
    "hinge": case("hinge"),
    "not convex": case(regularizer=mtl.MaxRank(1) + mtl.L1(0.1)),
}


def shards(problem, size):
    return [problem.shard(slice(*ends)) for ends in itertools.pairwise(CUTS[size])]


def troubled(size):
    """Cases that end in an error or a warning."""
    cases = {f"refused {name}": shards(problem, size) for name, problem in REFUSED.items()}
    for message, change in ON_ONE_RANK.items():
        *others, last = shards(PLAIN, size)
        cases[f"error {message}"] = [*others, last | change(last)]
    unlabelled = PLAIN._replace(Y=PLAIN.Y.index_fill(1, torch.tensor(1), torch.nan))
    cases["warning no label for task 1"] = shards(unlabelled, size)
    cases["warning max_iter=1"] = shards(case("logistic", max_iter=1, tol=1e-12), size)
    return cases


def method_case(method):
    loss, name = problems_for(method)[0]
    return case(loss, name, method=method, max_iter=15)


@pytest.fixture(scope="module")
def outcomes():
    """Each rank's outcome of a case. The ranks start once for each size."""

    @functools.cache
    def run(size):
        cases = troubled(size) | {name: shards(each, size) for name, each in GOOD[size].items()}
        if size == 2:
            cases |= {f"method {name}": shards(method_case(name), size) for name in METHODS}
        try:
            return run_ranks(solve_all, size, cases)
        except AssertionError as failure:
            return failure

    def of(size, name):
        if isinstance(results := run(size), AssertionError):
            pytest.fail(str(results), pytrace=False)
        return [result[name] for result in results]

    return of


def common_solution(outcomes):
    """The solution, which must be the same on every rank to the last bit."""
    assert not any(outcome.error for outcome in outcomes), "".join(o.trace for o in outcomes)
    first, *others = (outcome.fit for outcome in outcomes)
    for fit in others:
        assert torch.equal(fit.weight, first.weight)
        assert torch.equal(fit.bias, first.bias)
        assert (fit.objective, fit.gap, fit.n_iter) == (first.objective, first.gap, first.n_iter)
    return first


def assert_agrees_with_one_process(fit, problem):
    options = {k: v for k, v in problem.options.items() if k not in ("method", "init", "max_iter")}
    alone = mtl.solve(problem.X, problem.Y, **options)
    oracle = Oracle(problem.X, problem.Y, **options)
    assert fit.weight.dtype == alone.weight.dtype
    assert fit.objective == pytest.approx(oracle.objective(fit), rel=1e-7)
    if fit.gap is None:
        assert fit.objective == pytest.approx(alone.objective, rel=1e-5 if fit.converged else 1e-3)
        return
    assert -alone.gap - 1e-9 <= fit.objective - alone.objective <= fit.gap + 1e-9


@pytest.mark.parametrize(("size", "name"), [(size, name) for size in GOOD for name in GOOD[size]])
@pytest.mark.slow
def test_ranks_agree_with_one_process(outcomes, size, name):
    fit = common_solution(outcomes(size, name))
    assert fit.converged
    assert not any(outcome.warnings for outcome in outcomes(size, name))
    assert_agrees_with_one_process(fit, GOOD[size][name])


@pytest.mark.parametrize("method", METHODS)
def test_a_named_method_works_or_is_refused(outcomes, method):
    results = outcomes(2, f"method {method}")
    if results[0].error is None:
        assert_agrees_with_one_process(common_solution(results), method_case(method))
        return
    for outcome in results:
        assert isinstance(outcome.error, ValueError), outcome.trace
        assert "process_group" in str(outcome.error)


@pytest.mark.parametrize("size", CUTS)
@pytest.mark.parametrize("name", [name for name in SPECIAL if name.startswith("traffic")])
def test_no_rows_travel(outcomes, size, name):
    gram_matrices = 3 * (6 + 1) ** 2 * 8
    for outcome in outcomes(size, name):
        assert 0 < outcome.largest_message <= gram_matrices


@pytest.mark.parametrize("size", CUTS)
@pytest.mark.parametrize("message", ON_ONE_RANK)
def test_bad_input_on_one_rank_raises_on_all(outcomes, size, message):
    for outcome in outcomes(size, f"error {message}"):
        assert isinstance(outcome.error, ValueError), outcome.trace
        assert re.search(message, str(outcome.error))


@pytest.mark.parametrize("name", REFUSED)
def test_other_problems_are_refused(outcomes, name):
    for outcome in outcomes(2, f"refused {name}"):
        assert isinstance(outcome.error, ValueError), outcome.trace
        assert "process_group" in str(outcome.error)


@pytest.mark.parametrize("size", CUTS)
@pytest.mark.parametrize("message", ["no label for task 1", "max_iter=1"])
def test_every_rank_is_warned(outcomes, size, message):
    common_solution(outcomes(size, f"warning {message}"))
    for outcome in outcomes(size, f"warning {message}"):
        assert [message in warning for warning in outcome.warnings] == [True]
