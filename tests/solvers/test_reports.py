"""No silent minutes: long inner loops report, and reporting changes nothing."""

import itertools
from dataclasses import dataclass

import pytest
import torch

import torchmtl as mtl
from tests.solvers.oracle import Oracle, make_problem

REPORT_SECONDS = "torchmtl.solvers._reporter.REPORT_SECONDS"
NO_MATRICES = mtl.solvers.Auto(memory_limit=0)


def solve_both_ways(monkeypatch, *arguments, **options):
    """The solution and the callback's arguments if all iterations are slow, checked without."""
    monkeypatch.setattr(REPORT_SECONDS, float("inf"))
    quiet, heard = mtl.solve(*arguments, **options), []
    monkeypatch.setattr(REPORT_SECONDS, 0.0)
    fit = mtl.solve(*arguments, **options, callback=heard.append)
    assert torch.equal(fit.weight, quiet.weight)
    assert (fit.n_iter, fit.gap) == (quiet.n_iter, quiet.gap)
    assert len(heard) > len(quiet.history)
    return fit, heard


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("loss", "d", "method"),
    [
        ("squared", 330, "auto"),
        ("logistic", 100, "auto"),
        ("logistic", 30, NO_MATRICES),
        ("hinge", 8, "auto"),
    ],
)
def test_inner_loops_report_true_gaps_every_twenty_iterations(loss, d, method, monkeypatch):
    X, Y = make_problem(loss, d=d)
    regularizer = mtl.L1Inf(0.01)
    fit, heard = solve_both_ways(monkeypatch, X, Y, regularizer, loss=loss, method=method)
    assert max(b.iteration - a.iteration for a, b in itertools.pairwise(fit.history)) <= 20
    oracle = Oracle(X, Y, regularizer, loss=loss)
    for so_far in heard[:4]:
        assert oracle.objective(so_far) == pytest.approx(so_far.objective)
    bounds = [record.objective - record.gap for record in fit.history]
    assert all(later >= earlier - 1e-12 for earlier, later in itertools.pairwise(bounds))
    assert all(so_far.objective - so_far.gap <= fit.objective + 1e-12 for so_far in heard)


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", [mtl.CappedL1(0.05, 0.5), mtl.MaxFeatures(2)])
def test_the_solves_within_an_iteration_are_heard_too(regularizer, monkeypatch):
    solve_both_ways(monkeypatch, *make_problem("hinge"), regularizer, loss="hinge")


def test_a_method_written_against_the_first_hooks_still_runs():
    @dataclass(frozen=True, kw_only=True)
    class Brief(mtl.solvers.Auto):
        name = "brief"
        _default_max_iter = 3

        def _objection(self, problem):
            return None if problem.term.loss.smooth else "needs a smooth loss"

        def _steps(self, problem, start, max_iter):
            return (yield from super()._steps(problem, start, max_iter))

    X, Y = make_problem("hinge")
    with pytest.warns(mtl.ConvergenceWarning, match="max_iter=3"):
        assert mtl.solve(X, Y, mtl.L21(0.01), method=Brief()).method == "brief"
    with pytest.raises(ValueError, match="needs a smooth loss"):
        mtl.solve(X, Y, mtl.L21(0.01), loss="hinge", method=Brief())
