"""From the user's arguments to a data term, with every check on the way."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from torchmtl._frames import check_order
from torchmtl._numerics import solving
from torchmtl.data import (
    Dataset,
    IgnoreIndex,
    Ranks,
    check_flag,
    lay_out,
    read_dataset,
    read_ignore_index,
    read_with_probabilities,
)
from torchmtl.losses import (
    Loss,
    LossChoice,
    check_reduction,
    read_task_weight,
    resolve_losses,
    weight_of_each,
    width,
)
from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers._objective._data_term import DataTerm
from torchmtl.solvers._objective._task_losses import (
    check_across_rows,
    in_full,
    task_losses,
    warn_of_one_hot_rows,
)


def read_term(
    X: Any,
    y: Any,
    *,
    task: Any = None,
    loss: LossChoice = "squared",
    reduction: str = "task_mean",
    sample_weight: Any = None,
    bias: bool = True,
    process_group: Any = None,
    task_weight: Any = None,
    ignore_index: IgnoreIndex = None,
    standardize: bool = False,
    device: Any = None,
) -> DataTerm:
    """Check the user's data and lay them out."""
    ranks = Ranks(process_group)
    with ranks.together():
        check_reduction(reduction)
        check_flag(bias, "bias")
    dataset = read_data(
        X, y, loss, task=task, sample_weight=sample_weight, device=device, ranks=ranks
    )
    options: dict[str, Any] = {"task_weight": task_weight, "ignore_index": ignore_index}
    term = term_of(dataset, loss, reduction, bias, ranks, standardize=standardize, **options)
    warn_of_one_hot_rows(term.dataset, term.losses, ranks)
    return term


def read_data(
    X: Any,
    y: Any,
    loss: LossChoice,
    outputs: int | Mapping[Any, int] | None = None,
    *,
    ranks: Ranks,
    **options: Any,
) -> Dataset:
    """`read_dataset`, with class probabilities where the loss takes classes.

    `outputs` are a head's. They tell one-hot rows from the class ids of several tasks.
    """
    with ranks.together():
        losses = resolve_losses(loss)
    each: dict[Any, Loss] = {}
    if isinstance(losses, Loss):
        each[None] = losses
    else:
        each.update(losses.items() if isinstance(losses, dict) else enumerate(losses))
    classes = {key for key, own in each.items() if own.multiclass}
    if not classes:
        return read_dataset(X, y, ranks=ranks, **options)

    def n_classes(key: Hashable) -> int | None:
        if key is None:
            sizes = list(outputs.values()) if isinstance(outputs, Mapping) else [outputs or 0]
            if len(each) == len(sizes) == 1:
                return sizes[0]
            return 0 if options.get("task") is not None else None
        own = list(y).index(key) if isinstance(losses, tuple) and isinstance(y, Mapping) else key
        if not classes & {own, None}:
            return None
        return outputs.get(key, 0) if isinstance(outputs, Mapping) else 0

    return read_with_probabilities(X, y, n_classes, ranks, **options)


def term_of(
    dataset: Dataset,
    loss: LossChoice,
    reduction: str,
    bias: bool,
    ranks: Ranks,
    *,
    task_weight: Any = None,
    ignore_index: IgnoreIndex = None,
    standardize: bool = False,
) -> DataTerm:
    """The term of data that have been read, and whose tasks have their final names."""
    with solving(dataset.device):
        with ranks.together():
            check_flag(standardize, "standardize")
            if (weights := read_task_weight(task_weight)) is not None:
                dataset = replace(dataset, task_weight=weight_of_each(weights, *dataset.naming))
            dataset = dataset.ignoring(read_ignore_index(ignore_index))
        losses = task_losses(dataset, loss, ranks)
        settings = (in_full(losses), reduction, bool(bias), standardize)
        ranks.check_same("loss, reduction and bias, and the same standardize", settings)
        ranks.check_same("task_weight", dataset.task_weight)
        check_across_rows(dataset, losses, ranks)
        layout = lay_out(dataset, tuple(map(width, losses)), bias, ranks)
        return DataTerm(dataset, layout, losses, reduction, bool(standardize))


def check_names(regularizer: Regularizer | None, dataset: Dataset) -> None:
    """Refuse a regularizer whose strengths came with names in another order than the data's."""
    for member in ask.members(regularizer):
        check_order(member, dataset.task_names, dataset.feature_names)
