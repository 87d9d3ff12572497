"""New heads with more or fewer tasks. The rows that they keep are copied bit for bit."""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype, svd
from torchmtl._opting import is_builtin
from torchmtl._rank import matrix_rank
from torchmtl._sharding import gather
from torchmtl._warnings import DataWarning, warn
from torchmtl.nn._regularized import check_shape, prior_entries, prior_on_rows
from torchmtl.nn._stored import current
from torchmtl.nn._tasks import Tasks, read_tasks, widths_of
from torchmtl.regularizers import BesideTasks, Regularizer, Ridge, ask

Head = TypeVar("Head", bound=Any)


@torch.no_grad()
def add_tasks(head: Head, tasks: Tasks, X: Any, y: Any, **options: Any) -> Head:
    """See `MultiTaskLinear.add_tasks`."""
    tasks, old = read_tasks(tasks), widths_of(head.tasks)
    both: Tasks
    if isinstance(tasks, int) and isinstance(head.tasks, int):
        both = head.tasks + tasks
    elif isinstance(tasks, int):
        raise TypeError(f"tasks is {tasks}, but the head's tasks have names; give a dict of them.")
    elif taken := [name for name in tasks if name in old]:
        raise ValueError(f"tasks has {taken}, which the head has already; give new names.")
    else:
        both = {**old, **tasks}

    weight = current(head, "weight")
    new = _empty_like(head, tasks, BesideTasks(gather(weight), _basis(weight, head.regularizer)))
    fit = new.fit(X, y, **options)

    # A decomposed head takes the new rows into a part without a limit, if it has one.
    limited = {limit.part for limit in ask.limits(head.regularizer)} if head.parts else set()
    matrices, bias = _values(head)
    home = min(matrices, key=lambda name: name in limited)
    for name, matrix in matrices.items():
        rows = new.weight if name == home else torch.zeros_like(new.weight)
        matrices[name] = torch.cat([matrix, rows])
    wider = _filled(head, both, matrices, None if bias is None else torch.cat([bias, new.bias]))
    if wider.penalty().isinf() and select_tasks(wider, old).penalty().isfinite():
        raise ValueError(
            f"The new tasks' weights break {head.regularizer!r}: of all constraints, add_tasks "
            "keeps only to the head's features and directions. Fit a new head on all the tasks, or "
            "first give this one a regularizer without that constraint."
        )
    if head.prior is not None:
        priors = prior_entries(head.prior, weight), prior_entries(fit.training_prior, new.weight)
        wider.prior = Ridge(*map(torch.cat, zip(*priors, strict=True)))
    return wider


@torch.no_grad()
def select_tasks(head: Head, names: Iterable[Any]) -> Head:
    """See `MultiTaskLinear.select_tasks`."""
    widths = widths_of(head.tasks)
    names = names.tolist() if hasattr(names, "tolist") else names
    names = [names] if isinstance(names, str) else list(names)
    is_mask = all(isinstance(name, bool) for name in names)  # True would pass for the position 1.
    if is_mask or len(set(names)) < len(names) or not set(names) <= widths.keys():
        raise ValueError(
            f"names is {names}; give some of the head's tasks {list(widths)}, once each."
        )
    ends = dict(zip(widths, accumulate(widths.values()), strict=True))
    rows = [row for name in names for row in range(ends[name] - widths[name], ends[name])]
    tasks = len(names) if isinstance(head.tasks, int) else {name: widths[name] for name in names}
    matrices, bias = _values(head)
    matrices = {name: matrix[rows] for name, matrix in matrices.items()}
    fewer = _filled(head, tasks, matrices, None if bias is None else bias[rows])
    fewer.prior = prior_on_rows(head.prior, head.weight, rows)
    return fewer


def _values(head: Any) -> tuple[dict[str, Tensor], Tensor | None]:
    """The weight or its parts by name, and the bias."""
    matrices = {name: gather(current(module, name)) for module, name in head._places()}
    return matrices, None if head.bias is None else gather(current(head, "bias"))


def _basis(weight: Tensor, regularizer: Regularizer | None) -> Tensor | None:
    """Orthonormal rows that span the features or the directions to which the head is limited."""
    limits = () if regularizer is None else ask.limits(regularizer)
    if not (limited := {limit.of for limit in limits if limit.part is None}):
        return None
    precise = gather(weight).to(precise_dtype(weight.device))
    if not (support := precise.any(0)).any():
        raise ValueError("The head's weight is 0, so it has no feature or direction to keep to.")
    within = precise.new_ones(int(support.sum())).diag()
    if "rank" in limited:
        within = svd(precise[:, support])[2][: matrix_rank(weight)]
    return precise.new_zeros(len(within), len(support)).masked_scatter_(support, within)


def _empty_like(head: Head, tasks: Tasks, regularizer: Regularizer | None) -> Head:
    # A subclass may have another constructor, and a parametrization makes a subclass.
    kind = next(filter(is_builtin, type(head).__mro__))
    like, biased = head.weight, head.bias is not None
    # On meta, the head draws no random numbers.
    empty = kind(head.in_features, tasks, biased, regularizer, "meta", like.dtype, dim=head.dim)
    return empty.to_empty(device=like.device)


def _filled(head: Head, tasks: Tasks, matrices: dict[str, Tensor], bias: Tensor | None) -> Head:
    """A head like this one, with other tasks and values."""
    regularizer = head.regularizer
    try:
        for n_rows in (1, head.out_features + 1):
            check_shape(regularizer, torch.empty(n_rows, head.in_features, device="meta"))
    except ValueError:
        warn(f"{regularizer!r} is tied to the old tasks, so the new head has none.", DataWarning)
        first, *others = matrices.values()
        regularizer, matrices = None, {"weight": sum(others, first)}
    new = _empty_like(head, tasks, regularizer)
    new._write_values(matrices, bias)
    return new._with_modes_of(head)
