"""`fit.plan` names what ran, and each way that it names reaches the optimum."""

import logging

import pytest
import torch

import torchmtl as mtl
from tests.robustness.cases import assert_gap_is_a_bound
from tests.solvers.oracle import Oracle, make_problem

NO_MATRICES = mtl.solvers.Auto(memory_limit=0)
ADMM_ON = "proximal Newton with ADMM on"


@pytest.mark.parametrize(
    ("loss", "shape", "regularizer", "method", "plan"),
    [
        ("squared", {}, mtl.L21(0.05), "auto", "Newton on the column norms"),
        ("logistic", {}, mtl.L1(0.02), "auto", f"{ADMM_ON} Gram matrices"),
        ("cross_entropy", {}, mtl.L1(0.02), "auto", f"{ADMM_ON} one Hessian of all classes"),
        ("poisson", {"n": 12, "d": 200}, mtl.Ridge(0.5), "auto", f"{ADMM_ON} kernel matrices"),
        ("logistic", {}, mtl.L21(0.05), NO_MATRICES, "Hessian-free proximal Newton"),
        ("absolute", {}, mtl.L21(0.05), "auto", "Douglas–Rachford splitting on Gram matrices"),
        ("hinge", {}, mtl.L21(0.2), NO_MATRICES, "Douglas–Rachford splitting on a diagonal bound"),
        ("squared", {}, mtl.L21(0.05), "fista", "fista"),
    ],
)
def test_the_plan_names_the_method(loss, shape, regularizer, method, plan):
    X, Y = make_problem("squared" if loss == "absolute" else loss, **shape)
    fit = mtl.solve(X, Y, regularizer, loss=loss, method=method)
    assert fit.plan == f"{plan} in float64"
    assert_gap_is_a_bound(fit, Oracle(X, Y, regularizer, loss=loss))


def test_the_stages_come_in_order_and_the_log_has_their_reasons(caplog):
    X, Y = make_problem(n=1200, d=330)
    with caplog.at_level(logging.DEBUG, "torchmtl"):
        fit = mtl.solve(X, Y, mtl.L1Inf(0.3))
    assert fit.plan.split("; then ")[:2] == ["a working set", f"{ADMM_ON} Gram matrices in float64"]
    assert "100 of 330 features" in caplog.text
    assert "Hessians cost" in caplog.text
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}


def test_compressed_rows_and_a_hand_over_are_named():
    X, Y = make_problem(n=600)
    assert mtl.solve(X, Y, mtl.L1(0.05)).plan.startswith("rows compressed to 10; then ")
    loss = ["calibrated", "logistic"]
    fit = mtl.solve(*make_problem(loss, n=10, d=14, n_tasks=2), mtl.L1(0.01), loss=loss)
    assert fit.plan.startswith(f"{ADMM_ON} Gram matrices in float64; then Douglas–Rachford")


def test_the_log_says_why_other_methods_were_passed_over(caplog):
    with caplog.at_level(logging.DEBUG, "torchmtl"):
        fit = mtl.solve(*make_problem(), mtl.MaxRank(1))
    assert fit.method == "reduced_rank"
    assert [line.split(":")[0] for line in caplog.messages[:2]] == ["not subset", "not foba"]


def test_large_means_are_named():
    X, Y = make_problem()
    fit = mtl.solve(X + 1000, Y, mtl.L1(0.05), bias=False)
    assert fit.plan.startswith("large means split off; then ")
    assert "large means" not in mtl.solve(X + 1000, Y, mtl.L1(0.05)).plan


def test_a_start_that_is_optimal_takes_no_iteration():
    assert mtl.solve(*make_problem(), mtl.L1(100.0)).plan == "no iteration was taken"


def test_a_start_in_other_units_costs_no_more_than_none():
    X, Y = make_problem("cross_entropy")
    options = {"regularizer": mtl.L21(0.02), "loss": "cross_entropy"}
    cold = mtl.solve(X, Y, **options)
    fit = mtl.solve(X, Y, **options, init=-300 * cold.weight)
    assert fit.plan.startswith("a restart from W = 0")
    assert fit.n_iter == cold.n_iter
    assert torch.equal(fit.weight, cold.weight)


def test_auto_is_not_suggested_after_it_has_handed_over():
    with pytest.warns(mtl.ConvergenceWarning, match=r"Raise max_iter or tol\.$"):
        mtl.solve(*make_problem(), mtl.MCP(0.05), max_iter=1, tol=1e-12)
    with pytest.warns(mtl.ConvergenceWarning, match="try method='auto'"):
        mtl.solve(*make_problem(), mtl.L1(0.05), max_iter=1, tol=1e-12, method="fista")
