"""The problems: each is a function from a seed to training and test labels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchmtl as mtl
from torchmtl import datasets
from torchmtl.datasets import TaskData
from torchmtl.datasets._files import read_npz
from torchmtl.metrics import AUROC, NMSE


class Split(NamedTuple):
    """`suited` is the regularizer that matches how synthetic tasks were made.

    `whole` has the training labels before they were thinned.
    """

    train: TaskData
    test: TaskData
    loss: str = "squared"
    metric: str = "nMSE"
    suited: mtl.Regularizer | None = None
    whole: TaskData | None = None

    def score(self, scores: Tensor) -> float:
        y, task, n_tasks = self.test.y, self.test.task, len(self.test.task_names)
        if self.metric == "RMSE":
            return float((scores - y).square().nanmean(0).sqrt().mean())
        if self.metric == "accuracy":
            return float((scores.argmax(1) == y).float().mean())
        metric = NMSE(n_tasks) if self.metric == "nMSE" else AUROC(n_tasks)
        return float(metric(scores, y, task=task))


def thinned(data: TaskData, labels: int, seed: int) -> TaskData:
    """Each task keeps that many of its labels at random. Rows without any are dropped."""
    generator = torch.Generator().manual_seed(seed)
    if data.y.ndim == 1:
        return replace(data, groups=None).split(labels, seed=seed)[0]
    keys = torch.rand(data.y.shape, generator=generator) + data.y.isnan()
    y = data.y.masked_fill(keys.argsort(0).argsort(0) >= labels, torch.nan)
    return replace(data, y=y).take(~y.isnan().all(1))


def real(load: Callable[..., TaskData], loss: str, labels: int | None, seed: int) -> Split:
    """A quarter of the rows test."""
    train, test = load(dtype=torch.float32).split(0.75, seed=seed)
    metric = {"squared": "nMSE", "logistic": "AUC", "cross_entropy": "accuracy"}[loss]
    few = train if labels is None else thinned(train, labels, seed)
    return Split(few, test, loss, metric, whole=train)


def standardised(split: Split) -> Split:
    mean, spread = split.train.X.mean(0), split.train.X.std(0).clamp_min(1e-6)
    train, test = (replace(data, X=(data.X - mean) / spread) for data in split[:2])
    return split._replace(train=train, test=test)


def survey(labels: int, seed: int) -> Split:
    data = datasets.load_computer_survey()
    train = thinned(data, labels, seed)
    test = replace(data, y=data.y.masked_fill(~train.y.isnan(), torch.nan))
    return Split(train, test, metric="RMSE")


def school(share: float, seed: int) -> Split:
    return standardised(Split(*datasets.load_school().split(share, seed=seed)))


def sarcos(labels: int | None, seed: int) -> Split:
    return standardised(real(datasets.load_sarcos, "squared", labels, seed))


def embeddings(file: str, key: str, dtype: torch.dtype) -> TaskData:
    X, y = (torch.as_tensor(array).to(dtype) for array in read_npz(file, None, "X", key))
    return TaskData(X=X, y=y, task_names=tuple(map(str, range(y[0].numel()))))


def yahoo_arts(dtype: torch.dtype) -> TaskData:
    """Rows of unit length, and the topics with 100 pages or more."""
    data = datasets.load_yahoo_arts(dtype=dtype)
    X, topics = data.X, data.y.sum(0) >= 100
    X = X * (X * X).sum(1).to_dense().clamp_min(1).rsqrt()[:, None]
    names = data.task_names[: int(topics.sum())]
    return replace(data, X=X.coalesce(), y=data.y[:, topics], task_names=names)


def synthetic(kind: str, n_tasks: int, labels: int, n_features: int, seed: int) -> Split:
    """Each task has rows of its own. The signal has variance 1, and the noise 0.25."""
    generator = torch.Generator().manual_seed(seed)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)
    weight, suited = normal(n_tasks, n_features), None
    if kind == "mean":
        weight, suited = normal(n_features) + 0.2 * weight, mtl.TaskVariance(1.0)
    elif kind == "rank":
        weight, suited = normal(n_tasks, 3) @ normal(3, n_features), mtl.Trace(1.0)
    elif kind == "features":
        weight, suited = weight * (torch.arange(n_features) < 6), mtl.L21(1.0)
    weight = weight / weight.square().sum(1).mean().sqrt()

    def draw(count: int) -> TaskData:
        task = torch.arange(n_tasks).repeat_interleave(count)
        X = normal(len(task), n_features)
        y = (X * weight[task]).sum(1) + 0.5 * normal(len(task))
        return TaskData(X=X, y=y, task=task, task_names=tuple(map(str, range(n_tasks))))

    return Split(draw(labels), draw(200), suited=suited)


goemotions = partial(embeddings, "goemotions_minilm.npz", "Y")
banking77 = partial(embeddings, "banking77_minilm.npz", "y")
SETS: dict[str, Callable[[int], Split]] = {
    "survey-8": partial(survey, 8),
    "survey-16": partial(survey, 16),
    **{f"school-{percent}%": partial(school, percent / 100) for percent in (10, 20, 30, 75)},
    "sarcos-50": partial(sarcos, 50),
    "sarcos-all": partial(sarcos, None),
    **{
        f"{name}-{labels or 'all'}": partial(real, load, loss, labels)
        for name, load, loss, few in [
            ("toxcast", datasets.load_toxcast, "logistic", 100),
            ("tox21", datasets.load_tox21, "logistic", 300),
            ("adme", datasets.load_adme, "squared", 300),
            ("goemotions", goemotions, "logistic", 300),
            ("scene", datasets.load_scene, "logistic", 100),
            ("yeast", datasets.load_yeast, "logistic", 100),
            ("letters", datasets.load_letters, "logistic", 50),
            ("yahoo", yahoo_arts, "logistic", 200),
            ("banking77", banking77, "cross_entropy", 500),
        ]
        for labels in (few, None)
    },
    "tox21-200-new": partial(real, datasets.load_tox21, "logistic", 200),
    "unrelated": partial(synthetic, "unrelated", 30, 50, 30),
    "mean": partial(synthetic, "mean", 30, 20, 50),
    "rank": partial(synthetic, "rank", 80, 25, 40),
    "features": partial(synthetic, "features", 30, 30, 100),
}
