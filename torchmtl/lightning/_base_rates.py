"""The head's bias, started from the training labels."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from torchmtl.lightning._loaders import check_rereadable, process_group, ranks_of, training_rows
from torchmtl.lightning._task_labels import label_columns, read_part
from torchmtl.training import Batch, as_rows, join_batches, weighed

# Enough to see a label of one in a thousand some twenty times.
MOST_ROWS = 20_000


def start_bias(trainer: Trainer, module: Any) -> None:
    """From a random sample of the rows, with their weights. The backbone is not run."""
    check_rereadable(trainer, "init_bias")
    ranks, found, count = ranks_of(trainer), [], 0
    with ranks.together(), isolate_rng():
        for part, weights in training_rows(trainer, MOST_ROWS):
            batch = read_part(part, module)
            rows = _batch_dimensions(batch, module)
            batch = batch._replace(x=torch.empty(*rows, 0))
            found.append(as_rows(weighed(batch, weights, rows), rows))
            count += len(found[-1].x)
            if count * ranks.size >= MOST_ROWS:
                break
        _, y, task, sample_weight = join_batches(found)
    module.head.init_bias(
        y,
        task=task,
        loss=module.criterion.loss,
        sample_weight=sample_weight,
        ignore_index=module.criterion.ignore_index,
        process_group=process_group(trainer),
    )


def _batch_dimensions(batch: Batch, module: Any) -> tuple[int, ...]:
    y, columns = batch.y, 1 if batch.task is not None else label_columns(module)
    if isinstance(y, Mapping):
        name, y = next(iter(y.items()))
        columns = columns.get(name, 1) if isinstance(columns, dict) else 1
    count = columns if isinstance(columns, int) else sum(columns.values())
    return tuple(y.shape[:-1] if y.ndim > 1 and y.shape[-1] == count else y.shape)
