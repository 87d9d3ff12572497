"""One exact solve for the head of a model."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from torchmtl.nn import MultiTaskLinear
from torchmtl.optim import restart
from torchmtl.selection import warn_no_feature
from torchmtl.solvers import Solution, run
from torchmtl.training._options import Options, check_count
from torchmtl.training._reader import Reader
from torchmtl.training._sample import ReadLimit


def refit(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    loss: Any,
    head: MultiTaskLinear | None = None,
    read: Callable[[Any], Any] | None = None,
    forward: Callable[[Any], Any] | None = None,
    max_rows: int | None = None,
    process_group: Any = "auto",
    **options: Any,
) -> Solution:
    """Run the model over the batches, solve for its head on what that received, and write it.

    The pass is in eval mode. The model's modes, its BatchNorm statistics and the random streams
    stay as they were, and a `ProximalOptimizer` of the head goes on from the new weight.

    Args:
        model: Any module that holds a `MultiTaskLinear`, also under DDP, FSDP2 or `torch.compile`.
        batches: Each is `(x, y)`, `(x, y, task)`, `(x, y, task, sample_weight)`, a dict with those
            names, or a dict of keyword inputs with `"labels"`. They are moved to the head's device.
            A `DataLoader` gives each row once, with the weight that its sampler gives it.
            A dict of loaders may have one for each task, and a dict `y` may leave tasks out.
        loss: As in `solve`. Or the `MultiTaskLoss` of the training, whose options then hold here.
        head: Which head, if the model has several.
        read: Turns a batch of any other kind into one of those above.
        forward: Runs the model in place of `model(x)`, and must call the head once. It gets a batch
            with the fields `x`, `y`, `task` and `sample_weight`.
        max_rows: Stop after the batch that reaches this many rows. The batches of a `DataLoader` or
            a list are then drawn at random. Of pixels or tokens it is the size of a uniform sample,
            131,072 by default, for which an image or a text counts as at most 16 rows.
        process_group: The ranks that solve one problem together, each with its own batches.
            `"auto"` is all ranks, once `torch.distributed` is set up. Give None for a rank alone.
        **options: The other keywords of `head.fit`.

    Warns:
        DataWarning: If no feature is left. It names the largest useful strength.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> x = torch.randn(200, 4, generator=torch.Generator().manual_seed(0))
        >>> y = x[:, :1].tanh() * torch.tensor([1.0, -2.0])
        >>> head = mtl.MultiTaskLinear(4, 2, regularizer=mtl.L21(0.1))
        >>> model = torch.nn.Sequential(torch.nn.Tanh(), head)
        >>> mtl.refit(model, zip(x.split(50), y.split(50)), loss="squared").converged, head.support
        (True, tensor([ True, False, False, False]))
    """
    reader, settings = Reader(model, head, read, forward), Options(loss, process_group, options)
    limit = ReadLimit(check_count(max_rows, "max_rows", optional=True) or math.inf)
    rows, _ = reader.rows(batches, settings, limit, step=None)
    term = settings.term(reader.head, rows)
    solution = run(term, reader.head.regularizer, **settings.of_the_method)
    reader.head.load_solution(solution)
    restart(reader.head)
    if not solution.support.any():
        warn_no_feature(term, solution.regularizer)
    return solution
