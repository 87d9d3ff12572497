"""`MaxFeatures` beside forward selection, abess, the dense fit's top k, and glm_saga."""

import contextlib
import io
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.race import figure, heading, row
from torchmtl.datasets._files import read_npz

RIDGE, SIZES = 1e-3, (4, 8, 16, 32)
# The softmax of abess allocates a matrix of (rows × classes)², and aborts where that is too large.
ABESS_MOST_SCORES = 20_000
# glm_saga's path: its strengths, the least over the largest, and the epochs at each.
SAGA_STRENGTHS, SAGA_RATIO, SAGA_EPOCHS = 20, 0.02, 20


class Case(NamedTuple):
    """Standardised rows. Labels of one column are classes, under a softmax and a ridge."""

    X: Tensor
    y: Tensor

    @property
    def is_softmax(self) -> bool:
        return self.y.ndim == 1

    @property
    def n_scores(self) -> int:
        return len(self.y) * (int(self.y.max()) + 1 if self.is_softmax else self.y.shape[1])

    def solve(self, *terms: mtl.Regularizer, columns: Any = slice(None), **options: Any) -> Any:
        regularizer = mtl.Sum([*terms, mtl.Ridge(RIDGE * self.is_softmax)])
        loss = "cross_entropy" if self.is_softmax else "squared"
        return mtl.solve(self.X[:, columns], self.y, regularizer, loss=loss, **options)

    def objective(self, columns: Any) -> float:
        """The certified optimum on some columns, by which every contestant is judged."""
        return float(self.solve(columns=columns, tol=1e-6).objective)


def _case(X: Any, y: Any, dtype: torch.dtype = torch.float64) -> Case:
    X, y = torch.as_tensor(X).to(dtype), torch.as_tensor(y)
    X = X[:, X.std(0) > 1e-5]
    return Case((X - X.mean(0)) / X.std(0), y.long() if y.ndim == 1 else y.to(dtype))


def _loaded(loader: Callable[[], mtl.datasets.TaskData]) -> Case:
    return _case((data := loader()).X, data.y)


def _embedded(name: str, labels: str) -> Case:
    X, y, is_test = read_npz(f"{name}_minilm.npz", None, "X", labels, "is_test")
    return _case(X[~is_test], y[~is_test], torch.float32)


def _letters() -> Case:
    X, y, fold = read_npz("ocr_letters.npz", None, "X", "y", "fold")
    rows = (fold == 0) & (y < 9)
    return _case(X[rows].reshape(-1, 128), y[rows], torch.float32)


CASES: dict[str, Callable[[], Case]] = {
    "SARCOS": partial(_loaded, mtl.datasets.load_sarcos),
    "Scene": partial(_loaded, mtl.datasets.load_scene),
    "Yeast": partial(_loaded, mtl.datasets.load_yeast),
    "GoEmotions": partial(_embedded, "goemotions", "Y"),
    "digits, softmax": lambda: _case(*load_digits(return_X_y=True)),
    "letters a to i, softmax": _letters,
    "Banking77, softmax": partial(_embedded, "banking77", "y"),
}


def cpu_timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The least processor time of up to five runs that fit into a second, and the result."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 1:
        began, result = time.process_time(), call()
        times.append(time.process_time() - began)
    return min(times), result


def forward_selection(case: Case, k: int) -> list[int]:
    """Add the feature with the largest score statistic, which is exact in least squares."""
    X, chosen = case.X.double(), []
    targets = torch.nn.functional.one_hot(case.y).double() if case.is_softmax else case.y.double()
    fitted = targets.mean(0).expand_as(targets)
    for _ in range(k):
        weights = fitted * (1 - fitted) / len(X) if case.is_softmax else X[:, :1] * 0 + 1 / len(X)
        basis = torch.nn.functional.pad(X[:, chosen], (1, 0), value=1.0)
        cross = torch.stack([(weights * column[:, None]).T @ X for column in basis.T], 1)
        gram = torch.einsum("nt,ni,nj->tij", weights, basis, basis)
        gram.diagonal(0, 1, 2)[:, 1:] += RIDGE * case.is_softmax
        left = weights.T @ X.square() - (cross * torch.linalg.solve(gram, cross)).sum(1)
        gradient = (targets - fitted).T @ X / len(X)
        gains = (gradient.square() / (left + RIDGE * case.is_softmax).clamp_min(1e-12)).sum(0)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        fit = case.solve(columns=chosen)
        fitted = X[:, chosen] @ fit.weight.double().T + fit.bias
        fitted = fitted.softmax(1) if case.is_softmax else fitted
    return chosen


def abess_selection(case: Case, k: int) -> np.ndarray:
    import abess

    # abess sums its loss over the rows, and its ridge has no half.
    model = abess.MultiTaskRegression(support_size=[k])
    if case.is_softmax:
        model = abess.MultinomialRegression(support_size=[k], alpha=[RIDGE * len(case.X) / 2])
    return np.flatnonzero(model.fit(case.X.numpy(), case.y.numpy()).coef_.any(1))


def budgets(arena: Arena) -> Iterator[str]:
    """Our objective under `MaxFeatures(k)`, and how far above it each rival's features end.

    A rival's features are refitted exactly. Times are processor seconds, without that refit.
    """
    yield heading("set", "k", "objective", "forward", "abess", "top k", "seconds", "abess's ÷ ours")
    ratios: tuple[list[float], list[float]] = [], []
    for name, load in CASES.items():
        case = load()
        sizes = [k for k in SIZES if k < case.X.shape[1]][-3:]
        order, lengths = forward_selection(case, sizes[-1]), case.solve().weight.norm(dim=0)
        for k in sizes:
            seconds, fit = cpu_timed(partial(case.solve, mtl.MaxFeatures(k)))
            ours, rivals = case.objective(fit.support), [order[:k], None, lengths.topk(k).indices]
            theirs = None
            if arena.has_peers and not (case.is_softmax and case.n_scores > ABESS_MOST_SCORES):
                theirs, rivals[1] = cpu_timed(partial(abess_selection, case, k))
                ratios[case.is_softmax].append(theirs / seconds)
            above = ["" if s is None else f"{case.objective(s) / ours - 1:+.2%}" for s in rivals]
            lead = "" if theirs is None else figure(theirs / seconds)
            yield row(name, k, f"{ours:.4f}", *above, figure(seconds), lead)
    means = {"least squares": ratios[0], "softmax": ratios[1], "all": ratios[0] + ratios[1]}
    for name, some in means.items() if arena.has_peers else ():
        yield row(f"geometric mean, {name}", *[""] * 6, figure(geometric_mean(some)))


def _saga_path(case: Case) -> list[tuple[Tensor, Tensor]]:
    from glm_saga.elasticnet import IndexedTensorDataset, glm_saga

    torch.manual_seed(0)
    linear = torch.nn.Linear(case.X.shape[1], int(case.y.max()) + 1)
    for parameter in linear.parameters():
        torch.nn.init.zeros_(parameter)
    rows: TensorDataset = IndexedTensorDataset(case.X, case.y)
    loader = DataLoader(rows, batch_size=256, shuffle=True)
    options = {"k": SAGA_STRENGTHS, "epsilon": SAGA_RATIO, "do_zero": False, "lookbehind": 3}
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = glm_saga(linear, loader, 0.1, SAGA_EPOCHS, 0.99, **options)
    return [(each["weight"], each["bias"]) for each in found["path"]]


def sparse_heads(arena: Arena) -> Iterator[str]:
    """Banking77, standardised, with `Ridge(1e-3)`. Times are processor seconds.

    glm_saga's path is truncated to the budget, and its best point on the test rows counts.
    """
    X, y, is_test = read_npz("banking77_minilm.npz", None, "X", "y", "is_test")
    X, y = torch.as_tensor(X[:, X.std(0) > 1e-5]).float(), torch.as_tensor(y).long()
    X = (X - X[~is_test].mean(0)) / X[~is_test].std(0)
    case = Case(X[~is_test], y[~is_test])

    def accuracy(weight: Tensor, bias: Tensor) -> float:
        return float(((X[is_test] @ weight.T + bias).argmax(1) == y[is_test]).float().mean())

    columns = "objective", "accuracy", "seconds", "in dense solves", "glm_saga", "its time ÷ ours"
    yield heading("budget", *columns)
    dense, fit = cpu_timed(case.solve)
    yield row(
        "none", f"{fit.objective:.3f}", f"{accuracy(fit.weight, fit.bias):.3f}", figure(dense)
    )
    theirs, path = cpu_timed(partial(_saga_path, case)) if arena.has_peers else (0.0, [])
    for budget in mtl.MaxFeatures(32), mtl.MaxFeatures(None, 5), mtl.MaxFeatures(50, 5):
        seconds, fit = cpu_timed(partial(case.solve, budget))
        cells = [f"{fit.objective:.3f}", f"{accuracy(fit.weight, fit.bias):.3f}", figure(seconds)]
        cells.append(figure(seconds / dense))
        if path:
            best = max(accuracy(budget.prox(weight, 1.0), bias) for weight, bias in path)
            cells += [f"{best:.3f}", figure(theirs / seconds)]
        yield row(f"`{budget!r}`", *cells)
