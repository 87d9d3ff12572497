"""Compare the ways to a network that reads k inputs, and print a Markdown table.

It needs benchmarks/requirements/pruning.txt, and the data that TORCHMTL_DATA names. Every way
trains the same network for the same steps. The rivals train once before that, to choose.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn import functional

import torchmtl as mtl
from benchmarks.pruning.results import cell
from examples import splits
from examples.splits import Rows
from torchmtl.datasets import load_sarcos

UNITS, BATCH, RATE, WEIGHT_DECAY = 128, 64, 1e-2, 0.1
LOSSES = {
    "squared": functional.mse_loss,
    "logistic": functional.binary_cross_entropy_with_logits,
    "cross_entropy": functional.cross_entropy,
}


class Problem(NamedTuple):
    title: str
    load: Callable[[int], list[Rows]]
    outputs: int
    loss: str
    sizes: tuple[int, ...]
    epochs: int

    @torch.no_grad()
    def score(self, model: nn.Module, x: Tensor, y: Tensor) -> float:
        """The mean R², the mean AUC or the accuracy."""
        z = model(x)
        if self.loss == "squared":
            return float(1 - ((z - y).square().mean(0) / y.var(0)).mean())
        if self.loss == "logistic":
            return float(roc_auc_score(y, z))
        return float((z.argmax(1) == y).float().mean())


@cache
def rows_of(problem: Problem, seed: int) -> list[Rows]:
    """Training, validation and test rows, with standardised inputs."""
    parts = problem.load(seed)
    mean, spread = parts[0].x.mean(0), parts[0].x.std(0)
    spread = spread.clamp_min(0.1 * spread.median())
    return [Rows((part.x - mean) / spread, part.y) for part in parts]


def sarcos(seed: int) -> list[Rows]:
    train, rest = load_sarcos(dtype=torch.float32).split(0.6, seed=seed)
    mean, spread = train.y.mean(0), train.y.std(0)
    return [Rows(own.X, (own.y - mean) / spread) for own in (train, *rest.split(0.4, seed=seed))]


def digits(seed: int) -> list[Rows]:
    return [Rows(part.x, part.y["digit"]) for part in splits.digits(seed)]


PROBLEMS = {
    "sarcos": Problem("SARCOS, R²", sarcos, 7, "squared", (3, 6, 10), 30),
    "scene": Problem("Scene, AUC", splits.scene, 6, "logistic", (8, 16, 32), 25),
    "digits": Problem("Digits, accuracy", digits, 10, "cross_entropy", (6, 12, 24), 40),
}


def train(problem: Problem, seed: int, columns: Tensor | slice, k: int | None = None) -> nn.Module:
    """AdamW with cosine decay on these columns; with `k`, under a schedule with its defaults."""
    x, y, _ = rows_of(problem, seed)[0]
    x = x[:, columns]
    torch.manual_seed(seed)
    first = nn.Linear(x.shape[1], UNITS)
    model = nn.Sequential(first, nn.ReLU(), mtl.MultiTaskLinear(UNITS, problem.outputs))
    orders = [torch.randperm(len(x)).split(BATCH) for _ in range(problem.epochs)]
    steps = sum(map(len, orders))
    optimizer = torch.optim.AdamW(model.parameters(), RATE, weight_decay=WEIGHT_DECAY, fused=True)
    if k is not None:
        batches, layers = [(x[rows], y[rows]) for rows in orders[0]], {first: mtl.MaxFeatures(k)}
        schedule = mtl.RefitSchedule(model, batches, loss=problem.loss, steps=steps, layers=layers)
    for step, rows in enumerate(rows for order in orders for rows in order):
        optimizer.param_groups[0]["lr"] = RATE * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.zero_grad()
        LOSSES[problem.loss](model(x[rows]), y[rows]).backward()
        optimizer.step()
        if k is not None:
            schedule.step()
    assert k is None or first.weight.any(0).sum() <= k
    return model


def scored(problem: Problem, seed: int, columns: Tensor | slice, k: int | None = None) -> float:
    x, y, _ = rows_of(problem, seed)[2]
    return problem.score(train(problem, seed, columns, k), x[:, columns], y)


@cache
def by_column_norm(problem: Problem, seed: int) -> Tensor:
    return train(problem, seed, slice(None))[0].weight.norm(dim=0).argsort(descending=True)


@cache
def by_lassonet(problem: Problem, seed: int) -> Tensor:
    """The inputs, from the last that its path drops to the first."""
    from lassonet import LassoNetClassifier, LassoNetRegressor

    kind = LassoNetClassifier if problem.loss == "cross_entropy" else LassoNetRegressor
    # Its own first strength takes a minute to find. No input leaves before this one.
    grid = {"lambda_start": 1.0, "path_multiplier": 1.05}
    peer = kind(hidden_dims=(UNITS,), **grid, verbose=0, torch_seed=seed, device="cpu")
    peer.criterion = LOSSES[problem.loss]
    (x, y, _), (x_val, y_val, _), _ = rows_of(problem, seed)
    held_out = {"X_val": x_val.numpy(), "y_val": y_val.numpy()}
    path = peer.path(x.numpy(), y.numpy(), **held_out, return_state_dicts=True)
    norms = torch.stack([item.state_dict["skip.weight"].norm(dim=0) for item in path])
    assert norms[1].all()
    lives = norms.count_nonzero(0)
    last = norms.gather(0, lives[None] - 1)[0]  # It settles ties.
    return (lives + last / (1 + last)).argsort(descending=True)


WAYS: dict[str, Callable[[Problem, int, int], float]] = {
    "top k, retrained": lambda own, seed, k: scored(own, seed, by_column_norm(own, seed)[:k]),
    "LassoNet, retrained": lambda own, seed, k: scored(own, seed, by_lassonet(own, seed)[:k]),
    "`layers=`": lambda own, seed, k: scored(own, seed, slice(None), k),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.inputs", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--seeds", type=int, default=3, help="default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PROBLEMS):
        parser.error(f"unknown names {sorted(unknown)}; choose among {list(PROBLEMS)}")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    seeds = range(options.seeds)
    print(f"| set | k | all inputs | {' | '.join(WAYS)} |\n|{' --- |' * (3 + len(WAYS))}")
    for problem in map(PROBLEMS.__getitem__, options.names or PROBLEMS):
        dense = statistics.fmean(scored(problem, seed, slice(None)) for seed in seeds)
        for k in problem.sizes:
            scores = [[way(problem, seed, k) for seed in seeds] for way in WAYS.values()]
            best = max(map(statistics.fmean, scores))
            cells = " | ".join(cell(own, best) for own in scores)
            print(f"| {problem.title} | {k} | {dense:.3f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
