"""The training loop that every way shares."""

import copy
import math
from collections import deque
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import torchmtl as mtl
from benchmarks.pruning.sets import Batches, Problem

WEIGHT_DECAY = 0.1
WARMUP = 0.05
# Pruning judges by the features and the gradients of this many recent batches.
MEMORY = 10


class Run:
    """AdamW with a warm-up and cosine decay, and a bias that starts at the labels' base rates.

    The model is a backbone, a thin layer or the identity, and the head.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int,
        rate: float,
        *,
        width: int | None = None,
        rank: int | None = None,
        regularizer: mtl.Regularizer | None = None,
    ) -> None:
        self.problem, self.seed, self.step = problem, seed, 0
        self.steps = len(plan(problem, seed))
        width = width or problem.width
        torch.manual_seed(seed)
        backbone = problem.backbone(width)
        thin = nn.Identity() if rank is None else nn.Linear(width, rank, bias=False)
        head = mtl.MultiTaskLinear(rank or width, problem.tasks, regularizer=regularizer)
        if problem.loss == "logistic":
            head.bias.data.copy_(problem.rows[0].y.nanmean(0).logit(1e-4))
        self.model = nn.Sequential(backbone, thin, head)
        self.rate = rate * problem.rate
        self.optimizer = torch.optim.AdamW(
            [
                _group(backbone, problem.pretrained_rate or self.rate),
                _group(self.model[1:], self.rate),
            ],
            weight_decay=WEIGHT_DECAY,
            fused=True,
        )
        self.kept: Tensor | None = None
        self.features: deque[Tensor] = deque(maxlen=MEMORY)
        self.gradients: deque[list[Tensor]] = deque(maxlen=MEMORY)
        self.random = torch.get_rng_state()

    @property
    def head(self) -> mtl.MultiTaskLinear:
        return self.model[-1]

    @property
    def last_layers(self) -> nn.Sequential:
        """The head, and the layer whose units are its features."""
        backbone = self.model[0]
        if self.problem.pretrained_rate:
            return nn.Sequential(backbone.encoder.encoder.layer[-1].output.LayerNorm, self.head)
        return nn.Sequential(backbone[0], self.head)

    def train(self, until: float = 1, after_step: Callable[[], object] | None = None) -> "Run":
        """Go on to this share of the steps."""
        backbone, thin, head = self.model
        watched = list(self.last_layers.parameters())
        self.model.train()
        torch.set_rng_state(self.random)
        for x, y in plan(self.problem, self.seed)[self.step : round(until * self.steps)]:
            self.step += 1
            done = self.step / (self.steps + 1)
            for group in self.optimizer.param_groups:
                group["lr"] = group["peak"] * min(done / WARMUP, (1 + math.cos(math.pi * done)) / 2)
            self.optimizer.zero_grad()
            features = backbone(x)
            _loss(head(thin(features)), y).backward()
            self.optimizer.step()
            if self.kept is not None:
                head.weight.data.mul_(self.kept)
            self.features.append(features.detach())
            self.gradients.append([parameter.grad for parameter in watched])
            if after_step:
                after_step()
        self.random = torch.get_rng_state()
        return self

    def add_parameters(self, module: nn.Module) -> None:
        self.optimizer.add_param_group(_group(module, self.rate))


@lru_cache(maxsize=1)
def plan(problem: Problem, seed: int) -> Batches:
    """The batch of each step."""
    rows, generator = problem.rows[0], torch.Generator().manual_seed(seed)
    return [batch for _ in range(problem.epochs) for batch in problem.batches(rows, generator)]


def dense_until(problem: Problem, seed: int, rate: float, share: float) -> Run:
    """A dense run at this share of its steps. The baselines that begin so share the work."""
    return copy.deepcopy(_dense_until(problem, seed, rate, share))


@lru_cache(maxsize=6)
def _dense_until(problem: Problem, seed: int, rate: float, share: float) -> Run:
    earlier = max((stop for stop in (0.15, 0.3, 0.5) if stop < share), default=None)
    run = Run(problem, seed, rate) if earlier is None else dense_until(problem, seed, rate, earlier)
    return run.train(share)


def _loss(scores: Any, y: Any) -> Tensor:
    """The value of `MultiTaskLoss` for these problems, in torch's own functions."""
    if isinstance(y, dict):
        return sum(_loss(scores[name], y[name]) for name in y)
    if y.ndim == 2:
        known = ~y.isnan()
        return functional.binary_cross_entropy_with_logits(
            scores, y.nan_to_num(), known / known.sum(0).clamp_min(1), reduction="sum"
        )
    if y.is_floating_point():
        return functional.mse_loss(scores[:, 0], y) / 2
    return functional.cross_entropy(scores, y)


def _group(module: nn.Module, rate: float) -> dict:
    return {"params": [p for p in module.parameters() if p.requires_grad], "peak": rate}
