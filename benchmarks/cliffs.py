"""A seeded search for ordinary changes to a problem that multiply the time of its solve."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

import torchmtl as mtl
from benchmarks.race import Entry, figure, heading, row

N_SEEDS, N_LISTED = 72, 12
# A changed problem is stopped at its first report after this many times the original's time.
PATIENCE = 30


@dataclass(frozen=True)
class Case:
    """A problem under `regularizer(strength, n_outputs)`, with a spare target for a new task."""

    X: Tensor
    targets: dict[str, Tensor]
    losses: dict[str, str]
    spare: Tensor
    strength: float = 0.0
    regularizer: Callable[[float, int], mtl.Regularizer] = lambda s, n: mtl.L21(s)
    start: Callable[[torch.Size], Tensor | None] = lambda shape: None

    def with_task(self, target: Tensor, loss: str) -> "Case":
        targets, losses = self.targets | {"new": target}, self.losses | {"new": loss}
        return replace(self, targets=targets, losses=losses)

    def solve(self, limit: float = float("inf")) -> tuple[Entry, str]:
        """The processor's seconds, and the plan."""
        n = sum(1 if y.is_floating_point() else int(y.max()) + 1 for y in self.targets.values())
        arguments = self.X, self.targets, self.regularizer(self.strength, n)
        init = self.start(torch.Size([n, self.X.shape[1]]))

        def watch(so_far: mtl.Solution) -> None:
            if time.process_time() - began > limit:
                raise TimeoutError(so_far.plan)

        began = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fit = mtl.solve(*arguments, loss=self.losses, init=init, callback=watch)
        except TimeoutError as stopped:
            return Entry(time.process_time() - began, short=True), str(stopped)
        return Entry(time.process_time() - began, short=not fit.converged), fit.plan


def _under(regularizer: Callable[[float, int], mtl.Regularizer]) -> Callable[[Case], Case]:
    return lambda case: replace(case, regularizer=regularizer)


def _fused_groups(strength: float, n: int) -> mtl.Regularizer:
    halves = [range(n // 2), range(n // 2, n)]
    return mtl.Fused(strength / n) + mtl.TaskGroups(strength / 2, [list(each) for each in halves])


def _missing(case: Case) -> Case:
    gone = {name: torch.rand(len(y)) < 0.8 for name, y in case.targets.items()}
    targets = {
        name: y.masked_fill(gone[name], torch.nan) if y.is_floating_point() else y
        for name, y in case.targets.items()
    }
    return replace(case, targets=targets)


CHANGES: dict[str, Callable[[Case], Case]] = {
    "a regression task in units of 10⁴": lambda c: c.with_task(1e4 * c.spare, "squared"),
    "a hinge task": lambda c: c.with_task(c.spare.sign(), "hinge"),
    "a calibrated task": lambda c: c.with_task(c.spare, "calibrated"),
    "a Huber task in units of 100": lambda c: c.with_task(100 * c.spare, "huber"),
    "`NonNegative` alone": _under(lambda s, n: mtl.NonNegative()),
    "`L21 + NonNegative`": _under(lambda s, n: mtl.L21(s) + mtl.NonNegative()),
    "`MCP`": _under(lambda s, n: mtl.MCP(s)),
    "`Fused + TaskGroups`": _under(_fused_groups),
    "`Trace + L1`": _under(lambda s, n: mtl.Trace(s) + mtl.L1(s / n)),
    "a start in other units": lambda c: replace(c, start=lambda size: 100 * torch.randn(size)),
    "columns in unlike units": lambda c: replace(c, X=c.X * torch.logspace(-1, 2, c.X.shape[1])),
    "four in five labels missing": _missing,
}


def draw(seed: int) -> tuple[str, Case]:
    """A problem under `L21` with correlated features, a fifth of which matter."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    loss = str(rng.choice(["cross_entropy", "logistic", "squared"]))
    n, d, width = [(600, 40, 6), (3000, 96, 20), (400, 500, 10)][rng.integers(3)]
    dtype = [torch.float32, torch.float64][rng.integers(2)]
    X = torch.randn(n, d, dtype=dtype) + 0.5 * torch.randn(n, 1)
    Z = X[:, : d // 5] @ torch.randn(d // 5, width + 1, dtype=dtype) * (5 / d) ** 0.5
    spare, *columns = (Z + 0.5 * torch.randn_like(Z)).T
    if loss == "cross_entropy":
        targets = {"class": torch.stack(columns).argmax(0)}
    else:
        targets = {
            str(t): y if loss == "squared" else (y > 0).to(dtype) for t, y in enumerate(columns)
        }
    case = Case(X, targets, dict.fromkeys(targets, loss), spare)
    share = float(rng.choice([0.1, 0.02]))
    strength = share * mtl.max_strength(X, targets, mtl.L21(1.0), loss=case.losses)
    name = f"{loss}, {n} × {d} × {width}, {str(dtype)[6:]}, {share} λ_max"
    return name, replace(case, strength=strength)


def search(seeds: Iterable[int]) -> Iterator[tuple[float, str]]:
    """For each seed, the ratio of the times after and before its change, and a table's row."""
    for seed in seeds:
        name, case = draw(seed)
        change = list(CHANGES)[seed % len(CHANGES)]
        before = min(case.solve()[0].seconds for _ in range(2))
        after, plan = CHANGES[change](case).solve(PATIENCE * before)
        ratio = Entry(after.seconds / before, after.short)
        yield ratio.seconds, row(seed, name, figure(before), change, ratio, plan)


def cliffs(arena: object = None, seeds: Iterable[int] = range(N_SEEDS)) -> Iterator[str]:
    """The worst ratios of processor time, after an ordinary change to a problem and before it."""
    yield heading("seed", "problem", "seconds", "change", "ratio", "plan")
    ratios, rows = zip(*sorted(search(seeds), reverse=True), strict=True)
    yield from rows[:N_LISTED]
    over = sum(ratio > 10 for ratio in ratios)
    yield f"\nOf {len(ratios)} ratios, {over} are over 10. The median is {np.median(ratios):.1f}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(N_SEEDS))
    print(*cliffs(seeds=parser.parse_args().seeds), sep="\n")
