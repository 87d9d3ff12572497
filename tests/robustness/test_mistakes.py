"""A mistake in a call gets an error that names the argument, what was found and what to do."""

import math

import pandas as pd
import pytest
import torch

import torchmtl as mtl
from tests.solvers.oracle import make_problem

X, Y = make_problem()
LABELS = make_problem("logistic")[1]


def changed(tensor, value):
    tensor = tensor.clone()
    tensor[7, 2] = value
    return tensor


MISTAKES = {
    r"X has NaN at row 7, column 2": {"X": changed(X, math.nan)},
    r"X has inf at row 7, column 2": {"X": changed(X, math.inf)},
    r"y has -inf at row 7, column 2": {"y": changed(Y, -math.inf)},
    r"y has 1 rows .* X has 40": {"y": Y[:1]},
    r"y is on the device meta, but X is on cpu": {"y": Y.to("meta")},
    r"y has no label": {"y": Y * math.nan},
    r"sample_weight of 0": {"sample_weight": torch.zeros(40)},
    r"(?=.*logistic)(?=.*\by\b).*1\.5": {"y": changed(LABELS, 1.5), "loss": "logistic"},
    r"(?=.*hinge)(?=.*\by\b).*2": {"y": changed(LABELS, 2), "loss": "hinge"},
    r"(?=.*logistic)(?=.*\by\b).*−1 and 0": {"y": changed(LABELS, -1), "loss": "logistic"},
    r"(?=.*poisson)(?=.*\by\b).*-3": {"y": changed(LABELS, -3), "loss": "poisson"},
    r"(?=.*cross)(?=.*\by\b).*1\.5": {"y": changed(LABELS, 1.5), "loss": "cross_entropy"},
    r"(?=.*cross)(?=.*\by\b).*4": {"y": changed(LABELS, 4), "loss": mtl.losses.CrossEntropy(3)},
    r"loss is 'sqared'.*'squared', 'logistic'": {"loss": "sqared"},
    r"loss has 2 entries, but there are 3 tasks": {"loss": ["squared", "huber"]},
    r"loss has the keys 'b', but the tasks are 'a'\.": {"y": {"a": Y}, "loss": {"b": "squared"}},
    r"method is 'fsta'.*'auto'.*'fista'": {"method": "fsta"},
    r"reduction is 'avg'.*task_mean": {"reduction": "avg"},
    r"tol .* -1": {"tol": -1},
    r"tol .* nan": {"tol": math.nan},
    r"max_iter .* 2\.5": {"max_iter": 2.5},
    r"init .*\(8, 3\).*\(3, 8\)": {"init": torch.zeros(8, 3)},
    r"init .*(NaN|finite)": {"init": torch.full((3, 8), math.nan)},
    r"init .*meta.*cpu": {"init": torch.zeros(3, 8, device="meta")},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_bad_values(message):
    with pytest.raises(ValueError, match=f"(?i){message}"):
        mtl.solve(**{"X": X, "y": Y, "regularizer": mtl.L21(0.1), **MISTAKES[message]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regularizer": 0.1}, r"regularizer .*0\.1"),
        ({"regularizer": mtl.L21}, r"regularizer .*L21"),
        ({"loss": torch.nn.MSELoss()}, r"loss is MSELoss"),
        ({"callback": "print"}, r"callback .*'print'"),
        ({"bias": torch.zeros(3)}, r"bias .*True"),
        ({"process_group": "world"}, r"process_group is 'world'"),
    ],
)
def test_bad_types(arguments, message):
    with pytest.raises(TypeError, match=message):
        mtl.solve(X, Y, **arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mtl.L21(-0.1), r"strength.*-0\.1"),
        (lambda: mtl.Trace(math.nan), r"(?i)strength.*nan"),
        (lambda: mtl.L1(torch.tensor([1.0] * 7 + [-2.0])), r"strength.*-2"),
        (lambda: mtl.L21([0.1] * 5), r"strength.*5.*8"),
        (lambda: mtl.GroupLasso(0.1, [0, 0, 1]), r"groups.*3.*8"),
        (lambda: mtl.TaskGraph(0.1, torch.ones(4, 4)), r"adjacency.*4.*3"),
    ],
)
def test_bad_regularizers(make, message):
    with pytest.raises(ValueError, match=message):
        mtl.solve(X, Y, make())


@pytest.mark.parametrize("value", [-1.0, math.nan])
def test_a_learnt_strength_that_went_bad_after_it_was_given(value):
    strength = torch.tensor(0.1, requires_grad=True)
    regularizer = mtl.L21(strength)
    strength.detach().fill_(value)
    with pytest.raises(ValueError, match="strength"):
        mtl.solve(X, Y, regularizer)


def test_targets_whose_squares_overflow():
    with pytest.raises(ValueError, match=r"\by\b"):
        mtl.solve(X, Y * 1e200, mtl.L21(0.1))


def test_bad_predictions():
    frame = pd.DataFrame(X.numpy(), columns=list("abcdefgh"))
    fit = mtl.solve(frame, Y[:, 0], mtl.L21(0.1), task=["north", "south"] * 20)
    with pytest.raises(ValueError, match=r"task holds 'west'.*'north', 'south'"):
        fit.predict(frame, task=["north", "west"] * 20)
    with pytest.raises(ValueError, match="it lacks 'a', and it adds 'z'"):
        fit.predict(frame.rename(columns={"a": "z"}))
    with pytest.raises(ValueError, match="another order"):
        fit.predict(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="X has 7 features, but the fit has 8"):
        fit.predict(X[:, 1:])
    with pytest.raises(ValueError, match="X has NaN at row 7, column 2"):
        fit.predict(changed(X, math.nan))


def test_a_dict_of_designs_predicts_by_name():
    fit = mtl.solve({"b": X, "a": X[:9]}, {"b": Y[:, 0], "a": Y[:9, 1]}, mtl.L21(0.1))
    torch.testing.assert_close(fit.predict(X, task="a"), fit.predict(X)[:, 1])
