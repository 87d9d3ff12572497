"""Softmax and logistic heads on real float32 embeddings."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchmtl as mtl
from benchmarks.arena import Arena, PeerError
from benchmarks.plain_loop import fista, mean_loss
from benchmarks.race import Entry, figure, geometric_mean, heading, row
from benchmarks.timing import Timing, timed
from torchmtl.datasets._files import read_npz

TOL, RIDGE = 1e-4, 1e-3
SETS = {"Banking77": ("y", "cross_entropy"), "GoEmotions": ("Y", "logistic")}
NORMS = mtl.L21, mtl.L1, mtl.L1Inf, mtl.Trace
# A rival is stopped at this many times our time.
LOOP_BEHIND, LBFGS_BEHIND, PEER_BEHIND, GLM_SAGA_BEHIND = 4, 4, 8, 25


class Head(NamedTuple):
    X: Tensor
    y: Tensor
    regularizer: mtl.Regularizer
    loss: str

    def solve(self, **options: object) -> mtl.Solution:
        return mtl.solve(self.X, self.y, self.regularizer, loss=self.loss, **options)

    def objective(self, weight: Tensor, bias: Tensor) -> float:
        weight, bias = weight.to(self.X.device).double(), bias.to(self.X.device).double()
        scores = torch.addmm(bias, self.X.double(), weight.T)
        return float(mean_loss(scores, self.y) + self.regularizer(weight))


@cache
def _data(arena: Arena, name: str, standardised: bool) -> tuple[Tensor, Tensor]:
    X, y, is_test = read_npz(f"{name.lower()}_minilm.npz", None, "X", SETS[name][0], "is_test")
    X, y = arena.tensor(X[~is_test]).float(), arena.tensor(y[~is_test])
    if standardised:
        spread = X.std(0)
        X = (X - X.mean(0)) * torch.where(spread > 1e-5, 1 / spread, 0)
    return X, y.long() if y.ndim == 1 else y.float()


def _head(arena: Arena, name: str, standardised: bool, kind: type, share: float) -> Head:
    (X, y), loss = _data(arena, name, standardised), SETS[name][1]
    top = 1 if kind is mtl.Ridge else mtl.max_strength(X, y, kind(1.0), loss=loss)
    return Head(X, y, kind(share * top), loss)


def objective_to_reach(head: Head, fit: mtl.Solution) -> float:
    """The objective that is within the tolerance of our default solve, which gave `fit`."""
    if not fit.converged:
        raise RuntimeError(f"{fit} has not converged.")
    # Under a norm the objective is nearer the optimum than its gap says. Not so under a ridge.
    best = head.solve(init=fit, tol=TOL / 30) if isinstance(head.regularizer, mtl.Ridge) else fit
    return best.objective + TOL * fit.history[0].objective


def _ours(arena: Arena, head: Head) -> tuple[float, float]:
    """The seconds of the default call, and the objective that a rival must reach."""
    seconds, fit = timed(lambda: (head.solve(), arena.wait())[0])
    return seconds, objective_to_reach(head, fit)


def table_of_heads(arena: Arena, cell: Callable[[Head], str]) -> Iterator[str]:
    """The 36 heads, with a row for each regularizer and a column for each form of the data."""
    variants = list(itertools.product(SETS, (False, True)))
    titles = (f"{name}, {'standardised' if scaled else 'raw'}" for name, scaled in variants)
    yield heading("regularizer", "λ / λ_max", *titles)
    for kind, share in [*itertools.product(NORMS, (0.1, 0.01)), (mtl.Ridge, RIDGE)]:
        cells = [cell(_head(arena, name, scaled, kind, share)) for name, scaled in variants]
        yield row(f"`{kind.__name__}`", f"λ = {share}" if kind is mtl.Ridge else share, *cells)


def heads(arena: Arena) -> Iterator[str]:
    """The default `solve` with its certificate, and a plain loop that is told the optimum.

    Each cell has our seconds, and the loop's time over ours.
    """
    leads = []

    def cell(head: Head) -> str:
        seconds, goal = _ours(arena, head)
        deadline = time.perf_counter() + LOOP_BEHIND * seconds
        loop = timed(lambda: fista(*head[:3], goal, lambda: time.perf_counter() < deadline), False)
        leads.append(Entry(loop.seconds / seconds, short=not loop.result))
        return f"{figure(seconds)} s, {leads[-1]}"

    yield from table_of_heads(arena, cell)
    least = min(leads, key=lambda lead: lead.seconds)
    yield f"\nThe lead is {geometric_mean(leads)} in the geometric mean, and {least} at least."


def head_peers(arena: Arena) -> Iterator[str]:
    """Seconds to an objective within our default tolerance of the optimum."""
    yield heading("data", "regularizer", "torchmtl", "peer", "its time", "lead")
    races = [
        ("Banking77", True, mtl.L21, 0.1, "glm_saga", _glm_saga),
        ("Banking77", True, mtl.L21, 0.1, "adelie", partial(_peer, "adelie_multinomial")),
        *(
            (name, True, mtl.L1, 0.1, "scikit-learn's saga", partial(_peer, "scikit_saga"))
            for name in SETS
        ),
        *(
            (name, scaled, mtl.Ridge, RIDGE, "scikit-learn's lbfgs", partial(_peer, "scikit_lbfgs"))
            for name, scaled in itertools.product(SETS, (False, True))
        ),
    ]
    for name, scaled, kind, share, peer, race in races if arena.has_peers else ():
        head = _head(arena, name, scaled, kind, share)
        seconds, goal = _ours(arena, head)
        entry = race(arena, head, goal, seconds)
        lead = Entry(entry.seconds / seconds, entry.short)
        data = f"{name}, {'standardised' if scaled else 'raw'}"
        yield row(data, f"`{kind.__name__}`, {share}", figure(seconds), peer, entry, lead)


def _peer(peer: str, arena: Arena, head: Head, goal: float, ours: float) -> Entry:
    arena.lay_out(head.X.cpu().numpy(), head.y.cpu().numpy())
    is_lbfgs = peer == "scikit_lbfgs"
    limit = (LBFGS_BEHIND if is_lbfgs else PEER_BEHIND) * ours

    def attempt(effort: int) -> tuple[float, bool] | None:
        job = {"strength": head.regularizer.strength, "effort": effort}
        timing: Timing | None = arena.run(peer, job, 2 * limit, repeat=False)
        if timing is None:
            return None
        result = torch.from_numpy(timing.result)
        return timing.seconds, head.objective(result[:, :-1], result[:, -1]) <= goal

    try:
        return least_effort(attempt, limit, first=16 if is_lbfgs else 1)
    except PeerError:
        return Entry()


def least_effort(
    attempt: Callable[[int], tuple[float, bool] | None], limit: float, first: int
) -> Entry:
    """The time at the least effort that succeeds: it doubles, and then is bisected to an eighth.

    An attempt gives its seconds and its success, or None if it was stopped at twice the limit.
    """
    failed, effort = 0, first
    while (outcome := attempt(effort)) is not None and not outcome[1]:
        if outcome[0] > limit:
            return Entry(outcome[0], short=True)
        failed, effort = effort, 2 * effort
    if outcome is None:
        return Entry(limit, short=True)
    seconds = outcome[0]
    while effort - failed > max(1, effort // 8):
        middle = (failed + effort) // 2
        if (outcome := attempt(middle)) is not None and outcome[1]:
            effort, seconds = middle, outcome[0]
        else:
            failed = middle
    return Entry(seconds)


def _glm_saga(arena: Arena, head: Head, goal: float, ours: float) -> Entry:
    """Epochs at a rate of 0.1 in batches of 128, judged off the clock."""
    from glm_saga.elasticnet import train_saga

    # It divides by the norm of a dead column, so those are left out.
    alive, n_classes = head.X.any(0), int(head.y.max()) + 1
    X, generator = head.X[:, alive], torch.Generator().manual_seed(0)
    linear = torch.nn.Linear(X.shape[1], n_classes, device=X.device).requires_grad_(False)
    linear.weight.zero_(), linear.bias.zero_()
    options = {"n_ex": len(X), "n_classes": n_classes, "tol": 0, "logger": lambda text: None}
    state, seconds = None, 0.0
    while seconds < GLM_SAGA_BEHIND * ours:
        order = torch.randperm(len(X), generator=generator).split(128)
        batches, began = [(X[rows], head.y[rows], rows) for rows in order], time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            strength = head.regularizer.strength
            state = train_saga(linear, batches, 0.1, 1, strength, 1.0, state=state, **options)
        seconds += time.perf_counter() - began
        weight = X.new_zeros(n_classes, len(alive)).masked_scatter(alive, linear.weight)
        if not math.isfinite(objective := head.objective(weight, linear.bias)):
            return Entry()
        if objective <= goal:
            return Entry(seconds)
    return Entry(seconds, short=True)
