"""From the user's arguments to a data term, with every check on the way."""

import re
from typing import Any

import numpy as np

from torchmtl._numerics import solving
from torchmtl.data import (
    Dataset,
    Ranks,
    check_flag,
    lay_out,
    read_dataset,
)
from torchmtl.losses import check_reduction, width
from torchmtl.solvers._objective._data_term import DataTerm
from torchmtl.solvers._objective._task_losses import (
    LossChoice,
    check_codings,
    in_full,
    task_losses,
    with_task_weight,
)

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+|, device='[^']*'")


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
    ignore_index: float | None = None,
    standardize: bool = False,
    device: Any = None,
) -> DataTerm:
    """Check the user's data and lay them out."""
    ranks = Ranks(process_group)
    with ranks.together():
        check_reduction(reduction)
        if not isinstance(bias, int | np.bool_):
            raise TypeError(f"bias is {bias!r}; give True to fit a bias, or False.")
    dataset = read_dataset(
        X,
        y,
        task=task,
        sample_weight=sample_weight,
        ignore_index=ignore_index,
        device=device,
        ranks=ranks,
    )
    dataset = with_task_weight(dataset, task_weight, ranks)
    return term_of(dataset, loss, reduction, bias, ranks, standardize=standardize)


def term_of(
    dataset: Dataset,
    loss: LossChoice,
    reduction: str,
    bias: bool,
    ranks: Ranks,
    *,
    standardize: bool = False,
) -> DataTerm:
    """The term of data that have been read."""
    with solving(dataset.device):
        losses = task_losses(dataset, loss, ranks)
        settings = (in_full(losses), reduction, bool(bias), standardize)
        ranks_agree(ranks, "loss, reduction and bias, and the same standardize", settings)
        check_flag(standardize, "standardize")
        ranks_agree(ranks, "task_weight", dataset.task_weight)
        check_codings(dataset, losses, ranks)
        layout = lay_out(dataset, tuple(map(width, losses)), bias, ranks)
        return DataTerm(dataset, layout, losses, reduction, bool(standardize))


def ranks_agree(ranks: Ranks, what: str, value: object) -> None:
    """Raise on every rank unless all give equal settings; they would wait for each other."""
    if ranks.distributed and len(set(found := ranks.gather(_ADDRESS.sub("", repr(value))))) > 1:
        raise ValueError(f"Every rank must give the same {what}, but they give {found}.")
