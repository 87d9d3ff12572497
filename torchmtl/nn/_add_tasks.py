"""New heads with more or fewer tasks. The rows that they keep are copied bit for bit."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype, svd
from torchmtl._rank import matrix_rank
from torchmtl._sharding import gather
from torchmtl._warnings import DataWarning, warn
from torchmtl.nn._head_arguments import read_tasks
from torchmtl.nn._stored import current, write_all
from torchmtl.regularizers import BesideTasks, LearnedSharing, Regularizer, Ridge, ask

Head = TypeVar("Head", bound=Any)
Tasks = int | Mapping[Any, int]


@torch.no_grad()
def add_tasks(head: Head, tasks: Tasks, X: Any, y: Any, **options: Any) -> Head:
    """See `MultiTaskLinear.add_tasks`."""
    tasks, old = read_tasks(tasks), _values(head)
    both: Tasks
    if isinstance(tasks, int) and isinstance(head.tasks, int):
        both = head.tasks + tasks
    elif isinstance(tasks, int):
        raise TypeError(f"tasks is {tasks}, but the head's tasks have names; give a dict of them.")
    elif taken := [name for name in tasks if name in _named(head.tasks)]:
        raise ValueError(f"tasks has {taken}, which the head has already; give new names.")
    else:
        both = {**_named(head.tasks), **tasks}

    weight = gather(head.weight if head.parts else current(head, "weight"))
    new = _like(head, tasks, BesideTasks(weight, _basis(weight, head.regularizer)))
    fit = new.fit(X, y, **options)
    # A decomposed head takes the new rows into a part that is free to hold them.
    limited = {limit.part for limit in ask.limits(head.regularizer)} if head.parts else set()
    home = next((name for name in head.parts if name not in limited), next(iter(old)))
    rows = {name: new.weight if name == home else torch.zeros_like(new.weight) for name in old}
    rows["bias"] = new.bias
    wider = _filled(head, both, {name: torch.cat([old[name], rows[name]]) for name in old})
    if head.prior is not None:
        priors = _entries(head.prior, weight), _entries(fit.training_prior, new.weight)
        wider.prior = Ridge(*map(torch.cat, zip(*priors, strict=True)))
    return wider


@torch.no_grad()
def select_tasks(head: Head, names: Iterable[Any]) -> Head:
    """See `MultiTaskLinear.select_tasks`."""
    known = _named(head.tasks)
    names = [names] if isinstance(names, str) else getattr(names, "tolist", lambda: list(names))()
    if not names or len(set(names)) < len(names) or not set(names) <= known.keys():
        raise ValueError(
            f"names is {names}; give some of the head's tasks {list(known)}, once each."
        )
    spans = dict(
        zip(
            known,
            torch.arange(head.out_features, device="cpu").split(list(known.values())),
            strict=True,
        )
    )
    rows = torch.cat([spans[name] for name in names]).tolist()
    tasks = len(names) if isinstance(head.tasks, int) else {name: known[name] for name in names}
    fewer = _filled(head, tasks, {name: value[rows] for name, value in _values(head).items()})
    if head.prior is not None:
        fewer.prior = Ridge(*(value[rows] for value in _entries(head.prior, head.weight)))
    return fewer


def _named(tasks: Tasks) -> Mapping[Any, int]:
    return dict.fromkeys(range(tasks), 1) if isinstance(tasks, int) else tasks


def _values(head: Any) -> dict[str, Tensor]:
    """The weight or its parts, and then the bias if there is one."""
    places = head._places() + [(head, "bias")] * (head.bias is not None)
    return {name: gather(current(module, name)) for module, name in places}


def _entries(ridge: Ridge, like: Tensor) -> list[Tensor]:
    values = ridge.strength, 0.0 if ridge.center is None else ridge.center
    return [
        torch.as_tensor(value, dtype=torch.float64, device="cpu").expand(like.shape)
        for value in values
    ]


def _basis(weight: Tensor, regularizer: Regularizer | None) -> Tensor | None:
    """Orthonormal rows that span the features or the directions to which the head is limited."""
    limits = (
        {limit.of for limit in ask.limits(regularizer) if limit.part is None} if regularizer else ()
    )
    if not limits:
        return None
    support, wide = weight.any(0), weight.to(precise_dtype(weight.device))
    if not support.any():
        raise ValueError("The head's weight is 0, so it has no feature or direction to keep to.")
    within = wide.new_ones(int(support.sum())).diag()
    if "rank" in limits:
        within = svd(wide[:, support])[2][: matrix_rank(weight)]
    return wide.new_zeros(len(within), len(support)).masked_scatter_(support, within)


def _like(head: Head, tasks: Tasks, regularizer: Regularizer | None) -> Head:
    """An empty head. On meta it draws no random numbers."""
    like, kind = head._matrices()[0], type(head)
    # A subclass may have another constructor, and a parametrization makes one.
    kind = next(base for base in kind.__mro__ if base.__module__.startswith("torchmtl."))
    biased = head.bias is not None
    empty = kind(head.in_features, tasks, biased, regularizer, "meta", like.dtype, dim=head.dim)
    return empty.to_empty(device=like.device)


def _filled(head: Head, tasks: Tasks, values: dict[str, Tensor]) -> Head:
    regularizer = head.regularizer
    if regularizer is not None and not isinstance(regularizer, LearnedSharing):
        try:
            for part in ask.parts(regularizer).values() or [regularizer]:
                for n_rows in (1, head.out_features + 1):
                    ask.check(part, torch.empty(n_rows, head.in_features, device="meta"))
        except ValueError:
            warn(
                f"{regularizer!r} is tied to the old tasks, so the new head has none.", DataWarning
            )
            regularizer = None
            first, *others = (values[name] for _, name in head._places())
            values = values | {"weight": sum(others, first)}
    new = _like(head, tasks, regularizer)
    places = new._places() + [(new, "bias")] * (new.bias is not None)
    write_all(new, [(module, name, values[name]) for module, name in places])
    return new.requires_grad_(any(p.requires_grad for p in head.parameters())).train(head.training)
