"""Each way to a small head, and the options among which it may choose on validation rows."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchmtl as mtl
from benchmarks.pruning.run import Run, dense_until, plan
from benchmarks.pruning.sets import Problem

FIRST_CUT, N_CUTS = 0.15, 20


def dense(problem: Problem, seed: int, size: None, rate: float) -> Run:
    return dense_until(problem, seed, rate, 0.5).train()


def narrow(problem: Problem, seed: int, k: int, rate: float) -> Run:
    """k units from the start. A pretrained encoder keeps its width, and the head reads k."""
    if not problem.pretrained_rate:
        return Run(problem, seed, rate, width=k).train()
    run = Run(problem, seed, rate)
    run.kept = torch.randperm(problem.width) < k
    run.head.weight.data.mul_(run.kept)
    return run.train()


def prune_once(problem: Problem, seed: int, k: int, rate: float, by: str, at: float) -> Run:
    run = dense_until(problem, seed, rate, at)
    _cut(run, k, by)
    return run.train()


def prune_gradually(
    problem: Problem, seed: int, k: int, rate: float, by: str, pace: str, end: float
) -> Run:
    """The cubic pace is that of Zhu and Gupta, "To prune, or not to prune"."""
    if pace == "once":
        return prune_once(problem, seed, k, rate, by, end / 2)
    run, width = dense_until(problem, seed, rate, FIRST_CUT), problem.width
    for cut in range(1, N_CUTS + 1):
        done = cut / N_CUTS
        left = k + (width - k) * (1 - done) ** 3 if pace == "cubic" else width * (k / width) ** done
        _cut(run.train(FIRST_CUT + (end - FIRST_CUT) * done), round(left), by)
    return run.train()


def factored(problem: Problem, seed: int, r: int, rate: float) -> Run:
    return Run(problem, seed, rate, rank=r).train()


def truncated_svd(problem: Problem, seed: int, r: int, rate: float, at: float) -> Run:
    """Dense, then the two factors of the truncated SVD, which go on training."""
    run = dense_until(problem, seed, rate, at)
    old = run.head
    thin, head = nn.Linear(problem.width, r, bias=False), mtl.MultiTaskLinear(r, problem.tasks)
    with torch.no_grad():
        left, values, right = torch.linalg.svd(old.weight, full_matrices=False)
        head.weight.copy_(left[:, :r] * values[:r].sqrt())
        thin.weight.copy_(right[:r] * values[:r, None].sqrt())
        lost = old.weight - head.weight @ thin.weight
        head.bias.copy_(old.bias + lost @ torch.cat(list(run.features)).mean(0))
    run.model[1], run.model[2] = thin, head
    run.add_parameters(run.model[1:])
    return run.train()


def with_solves(limit: str, problem: Problem, seed: int, size: int, rate: float) -> Run:
    """`RefitSchedule` with its defaults."""
    run = Run(problem, seed, rate, regularizer=getattr(mtl, limit)(size))
    run.optimizer = mtl.ProximalOptimizer(run.optimizer, run.model)
    one_pass = plan(problem, seed)[: run.steps // problem.epochs]
    schedule = mtl.RefitSchedule(run.model, one_pass, loss=problem.loss, steps=run.steps)
    return run.train(after_step=schedule.step)


@torch.no_grad()
def _cut(run: Run, k: int, by: str) -> None:
    """Keep the k most important features. The bias takes over the mean of the others."""
    weight, features = run.head.weight, torch.cat(list(run.features))
    alive = torch.arange(weight.shape[1]) if run.kept is None else run.kept.nonzero()[:, 0]
    if by in ("weight", "weight × spread"):
        importance = (weight.norm(dim=0) * (1 if by == "weight" else features.std(0)))[alive]
    else:
        importance = _torch_pruning_importance(run, alive, by)
    run.kept = torch.zeros(weight.shape[1], dtype=torch.bool)
    run.kept[alive[importance.topk(k).indices]] = True
    run.head.bias += (weight * ~run.kept) @ features.mean(0)
    weight *= run.kept


def _torch_pruning_importance(run: Run, alive: Tensor, name: str) -> Tensor:
    """Over the group that torch-pruning finds: a head's column and the unit that feeds it."""
    import torch_pruning as tp

    # It takes torch's own layers, with the units that are gone cut out.
    first, head = run.last_layers
    linear = nn.Linear(head.in_features, head.out_features)
    linear.load_state_dict(head.state_dict())
    pair = nn.Sequential(copy.deepcopy(first), linear)
    for parameter, *recent in zip(pair.parameters(), *run.gradients, strict=True):
        parameter.grad = torch.stack(recent).pow(2 if name == "GroupHessian" else 1).mean(0)
    with torch.enable_grad():
        graph = tp.DependencyGraph().build_dependency(pair, torch.zeros(2, first.weight.shape[-1]))
    if run.kept is not None and (gone := (~run.kept).nonzero()[:, 0].tolist()):
        graph.get_pruning_group(linear, tp.prune_linear_in_channels, gone).prune()
    group = graph.get_pruning_group(linear, tp.prune_linear_in_channels, list(range(len(alive))))
    return getattr(tp.importance, f"{name}Importance")()(group)


class Way(NamedTuple):
    """`options` are searched one after the other, each from its first value.

    `few` replaces them for the pretrained encoder, whose runs are dear. `rate` is a multiple.
    """

    title: str
    train: Callable[..., Run]
    options: dict[str, tuple]
    few: dict[str, tuple]


def _way(title: str, train: Callable[..., Run], **options: tuple[tuple, int]) -> Way:
    """Each option comes with the number of its values that the pretrained encoder tries."""
    options["rate"] = (1, 3, 0.3), 2
    every = {name: values for name, (values, _) in options.items()}
    return Way(title, train, every, {name: values[:n] for name, (values, n) in options.items()})


_MAGNITUDES = "weight × spread", "weight"
_IMPORTANCES = "GroupTaylor", "GroupMagnitude", "GroupHessian", "FPGM"
DENSE = _way("dense", dense)
FEATURES = {
    "narrow": _way("narrow from the start", narrow),
    "once": _way("dense, then pruned", prune_once, by=(_MAGNITUDES, 2), at=((0.3, 0.5, 0.15), 1)),
    "gradual": _way(
        "gradual magnitude",
        prune_gradually,
        by=(_MAGNITUDES, 2),
        pace=(("geometric", "cubic"), 1),
        end=((0.6, 0.3), 1),
    ),
    "torch-pruning": _way(
        "torch-pruning",
        prune_gradually,
        by=(_IMPORTANCES, 3),
        pace=(("geometric", "cubic", "once"), 1),
        end=((0.6, 0.3), 1),
    ),
    "ours": _way("`RefitSchedule`", partial(with_solves, "MaxFeatures")),
}
RANK = {
    "factored": _way("factored head", factored),
    "svd": _way("truncated SVD", truncated_svd, at=((0.3, 0.5, 0.15), 1)),
    "ours": _way("`RefitSchedule`", partial(with_solves, "MaxRank")),
}
