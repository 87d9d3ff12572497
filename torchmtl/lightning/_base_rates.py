"""The head's bias, started from the training labels."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.nn.functional import pad

from torchmtl.lightning._loaders import TrainingRows, check_rereadable, process_group, ranks_of
from torchmtl.lightning._rows import as_batch, join_rows, rows_by_task, thinned
from torchmtl.training import label_columns

# Enough to see a label of one in a thousand some twenty times.
MOST_ROWS = 20_000
# The pixels or tokens of one batch are alike, so a batch gives only so many.
ROWS_OF_A_BATCH = 2_000


def start_bias(trainer: Trainer, module: Any) -> None:
    """From a random sample of the rows, with their weights. The backbone is not run."""
    check_rereadable(trainer, "init_bias")
    ranks, found, count, generator = ranks_of(trainer), [], 0, torch.Generator().manual_seed(0)
    with ranks.together(), isolate_rng():
        for batch, weights in TrainingRows(trainer, MOST_ROWS):
            scores, shape = _zero_scores(batch, module)
            rows = rows_by_task(batch._replace(x=scores), shape, module.criterion, weights)
            most, size = max(shape[0], ROWS_OF_A_BATCH), max(len(own.x) for own in rows.values())
            found.append(thinned(rows, most / max(size, 1), generator))
            if (count := count + min(most, size)) * ranks.size >= MOST_ROWS:
                break
        _, y, task, own = as_batch(join_rows(found))
    if isinstance(y, Mapping):  # Without features, the rows of the tasks need not match.
        length = max(map(len, y.values()))
        y = {k: pad(v, (0, 0, 0, length - len(v)), value=torch.nan) for k, v in y.items()}
        own = {k: pad(v, (0, 0, 0, length - len(v))) for k, v in own.items()}
    options = {name: getattr(module.criterion, name) for name in ("loss", "ignore_index")}
    module.head.init_bias(
        y, task=task, sample_weight=own, process_group=process_group(trainer), **options
    )


def _zero_scores(batch: Any, module: Any) -> tuple[Any, tuple[int, ...]]:
    """Scores in the shape that the labels ask for, and the batch dimensions of the first."""
    head, columns = module.head, label_columns(module.head.tasks, module.criterion.loss)

    def shape_of(y: Tensor, count: int, width: int) -> tuple[int, ...]:
        size = y.shape[head.dim] if -y.ndim <= head.dim < y.ndim > 1 else 0
        # Class ids may have an axis as long as the classes, but they add up to more than 1.
        soft = size == width and y.is_floating_point() and y.nansum(head.dim).max() < 1.01
        return tuple(y.movedim(head.dim, -1).shape[:-1] if size == count or soft else y.shape)

    def zeros(shape: tuple[int, ...], width: int) -> Tensor:
        return torch.zeros((), device=module.device).expand(*shape, width).movedim(-1, head.dim)

    if batch.task is not None:
        shape = shape_of(batch.y, 1, 1)
        return torch.zeros((), device=module.device).expand(shape), shape
    if isinstance(batch.y, Mapping) and isinstance(columns, dict):
        given = {name: batch.y[name] for name in columns if name in batch.y}
        shapes = {name: shape_of(y, columns[name], head.tasks[name]) for name, y in given.items()}
    else:
        count = columns if isinstance(columns, int) else sum(columns.values())
        shape = shape_of(batch.y, count, head.out_features)
        if isinstance(columns, int):
            return zeros(shape, head.out_features), shape
        shapes = dict.fromkeys(columns, shape)
    scores = {name: zeros(shape, head.tasks[name]) for name, shape in shapes.items()}
    return scores, next(iter(shapes.values()), (0,))
