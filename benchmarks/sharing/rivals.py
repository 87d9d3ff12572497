"""The contestants. Each tunes on the training labels alone, and returns its test score."""

import copy
import itertools
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchmtl as mtl
from benchmarks.sharing.sets import Split

WIDTH, MOST_EPOCHS, PATIENCE, BATCH = 128, 60, 4, 128
DROPOUT, RATES, DECAYS = 0.5, (4e-4, 3e-3), (0.1, 10.0)


def cpu_seconds(call: Callable[[], mtl.Solution]) -> tuple[float, mtl.Solution]:
    """The least CPU time of up to five runs within half a second, and the result."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        began = time.process_time()
        result = call()
        times.append(time.process_time() - began)
    return min(times), result


def _solve(split: Split, regularizer: mtl.Regularizer) -> mtl.Solution:
    train = split.train
    return mtl.solve(train.X, train.y, regularizer, task=train.task, loss=split.loss)


def _score(split: Split, fit: mtl.Solution) -> float:
    return split.score(fit.predict(split.test.X, split.test.task))


def learned(split: Split) -> dict[str, float]:
    seconds, fit = cpu_seconds(lambda: _solve(split, mtl.LearnedSharing()))
    return {"score": _score(split, fit), "seconds": seconds}


def one_ridge(split: Split, strength: float) -> float:
    """The CPU seconds of one solve."""
    return cpu_seconds(lambda: _solve(split, mtl.Ridge(strength)))[0]


def added(split: Split) -> dict[str, float]:
    """Each task in turn has its thinned labels, beside a head fitted to all of the others'."""
    assert split.whole is not None
    train, n_tasks = split.train, len(split.train.task_names)
    scores = []
    # The old tasks are under a tuned ridge, so none of them has seen the new task's labels.
    whole = split._replace(train=split.whole)
    old = _solve(whole, mtl.Ridge(ridge(whole)["strength"]))
    for new in range(n_tasks):
        head = mtl.MultiTaskLinear.from_solution(old)
        head = head.select_tasks([task for task in range(n_tasks) if task != new])
        head = head.add_tasks(1, train.X, train.y[:, new : new + 1], loss=split.loss)
        scores.append(head(split.test.X)[:, -1].detach())
    return {"score": split.score(torch.stack(scores, 1))}


def _tuned(
    split: Split, regularizers: mtl.Regularizer | list, **options: float
) -> mtl.CrossValidation:
    train = split.train
    return mtl.cross_validate(
        train.X,
        train.y,
        regularizers,
        task=train.task,
        loss=split.loss,
        groups=train.groups,
        **options,
    )


def ridge(split: Split) -> dict[str, float]:
    """Five folds on a grid of factors of 2, which moves until the best is inside it."""
    X, n_tasks = split.train.X, len(split.train.task_names)
    variance = (X * X).sum() / len(X) if X.is_sparse else X.var(0).sum()
    labels = (~split.train.y.isnan()).sum() / n_tasks
    middle = float(variance / labels) / (1 if split.loss == "squared" else 4)
    if split.loss == "cross_entropy":
        middle /= 100
    for _ in range(8):
        grid = [mtl.Ridge(middle * 2.0**power) for power in (2, 1, 0, -1, -2)]
        found = _tuned(split, grid).solution
        if found.regularizer not in (grid[0], grid[-1]):
            break
        middle *= 8 if found.regularizer == grid[0] else 1 / 8
    return {
        "score": _score(split, found),
        "strength": found.regularizer.strength,
    }


def suited(split: Split) -> dict[str, float]:
    assert split.suited is not None
    return {"score": _score(split, _tuned(split, split.suited, n_strengths=20).solution)}


def network(split: Split) -> dict[str, float]:
    """One shared hidden layer, tuned and stopped on a fifth of the training labels.

    `refitted` is the same network with its head solved under `LearnedSharing` on all of them.
    """
    train, test = split.train, split.test
    X, y, task = train.X.float(), train.y.float(), train.task
    mean, spread = y.new_zeros(()), y.new_ones(())
    if split.loss == "squared":
        mean = y.nanmean() if y.ndim == 1 or len(y) < y.shape[1] else y.nanmean(0)
        spread = (y - mean).square().nanmean(0 if mean.ndim else None).sqrt()
    y = (y - mean) / spread
    held = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.2
    labels = y.masked_fill(held, torch.nan), y.masked_fill(~held, torch.nan)
    runs = (_train(split, X, *labels, *each) for each in itertools.product(RATES, DECAYS))
    _, body, head = min(runs, key=lambda run: run[0])
    with torch.no_grad():
        features = body(test.X.float())
        score = split.score(head(features, test.task) * spread + mean)
        head.regularizer = mtl.LearnedSharing()
        head.fit(body(X), y, task=task, loss=split.loss)
        return {"score": score, "refitted": split.score(head(features, test.task) * spread + mean)}


def _train(
    split: Split, X: Tensor, y: Tensor, held_out: Tensor, rate: float, decay: float
) -> tuple[float, nn.Module, mtl.MultiTaskLinear]:
    torch.manual_seed(0)
    task, criterion = split.train.task, mtl.MultiTaskLoss(split.loss, reduction="mean")
    body = nn.Sequential(nn.Linear(X.shape[1], WIDTH), nn.ReLU(), nn.Dropout(DROPOUT))
    head = mtl.MultiTaskLinear(WIDTH, len(split.train.task_names))
    head.init_bias(y, loss=split.loss, task=task)
    groups = [
        {"params": [body[0].weight, head.weight], "weight_decay": decay},
        {"params": [body[0].bias, head.bias], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups, lr=rate)

    def loss(rows: Tensor | slice, labels: Tensor) -> Tensor:
        own = None if task is None else task[rows]
        return criterion(head(body(X[rows]), own), labels[rows], task=own)

    best, best_epoch = (torch.inf, body, head), 0
    for epoch in range(MOST_EPOCHS):
        body.train()
        # An epoch has 20 steps at least, however few the rows are.
        batches = [
            b
            for _ in range(1 + 20 * BATCH // max(len(X), BATCH))
            for b in torch.randperm(len(X)).split(BATCH)
        ]
        for rows in batches:
            optimizer.zero_grad()
            loss(rows, y).backward()
            optimizer.step()
        body.eval()
        with torch.no_grad():
            if (value := float(loss(slice(None), held_out))) < best[0]:
                best, best_epoch = (value, copy.deepcopy(body), copy.deepcopy(head)), epoch
        if epoch - best_epoch >= PATIENCE:
            break
    return best
