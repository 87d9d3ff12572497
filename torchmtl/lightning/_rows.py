"""Scores as plain rows for each task, so that batches of any shapes can be joined."""

import copy
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import torch
from torch import Tensor

from torchmtl.nn import MultiTaskLoss, read_shared_rows
from torchmtl.training import Batch, as_rows, join_batches, take_rows, weighed

# Scores `(n, outputs)` with their labels and weights: of each named task, or of all under None.
RowsByTask = dict[Hashable, Batch]


def rows_by_task(
    scored: Batch, shape: tuple[int, ...], criterion: MultiTaskLoss, weights: Tensor | None = None
) -> RowsByTask:
    """`shape` has the batch dimensions of the features, and `weights` is along the first."""
    dim = criterion.dim
    if scored.task is not None:
        return {None: as_rows(weighed(scored, weights, shape), shape, dim)}
    scores, y, _, own = scored
    if isinstance(scores, Mapping) and isinstance(y, Mapping):  # Other tasks have no labels here.
        own = {k: v for k, v in own.items() if k in y} if isinstance(own, Mapping) else own
        scores = {name: z for name, z in scores.items() if name in y} or scores
    rows: RowsByTask = {}
    _, groups = read_shared_rows(criterion.loss, scores, y, own, criterion.ignore_index, dim)
    for group in groups:
        labels = group.y if group.probabilities is None else group.probabilities
        whole = weighed(Batch(group.z, labels, None, group.weights), weights, group.z.shape[:-1])
        z, labels, own = (each.flatten(0, -2) for each in (whole.x, whole.y, whole.sample_weight))
        if not isinstance(scores, Mapping):
            return {None: Batch(z, labels, None, own)}
        counts = Counter(group.keys)
        each_z = z.split([scores[name].shape[dim] for name in counts], 1)
        each_y = labels.split(list(counts.values()), 1) if len(counts) > 1 else [labels]
        each = zip(counts, each_z, each_y, own.split(list(counts.values()), 1), strict=True)
        rows |= {name: Batch(z, y, None, own) for name, z, y, own in each}
    return rows


def join_rows(parts: Sequence[RowsByTask]) -> RowsByTask:
    keys = dict.fromkeys(key for part in parts for key in part)
    if None in keys and len(keys) > 1:
        raise ValueError("Some batches have task and others do not; give it in all of them.")
    return {key: join_batches([part[key] for part in parts if key in part]) for key in keys}


def as_batch(rows: RowsByTask) -> Batch:
    """The arguments of the criterion that `for_rows` gives."""
    if None in rows:
        return rows[None]
    z, y, _, own = (dict(zip(rows, each, strict=True)) for each in zip(*rows.values(), strict=True))
    return Batch(z, y, None, own)


def for_rows(criterion: MultiTaskLoss) -> MultiTaskLoss:
    if criterion.dim not in (-1, 1):  # On rows these two are the same axis.
        criterion = copy.copy(criterion)
        criterion.dim = -1
    return criterion


def thinned(rows: RowsByTask, share: float, generator: torch.Generator) -> RowsByTask:
    """A random share of the rows, with weights that make up for the others."""

    def thin(batch: Batch) -> Batch:
        kept = torch.rand(len(batch.x), generator=generator, device="cpu") < share
        z, y, task, own = take_rows(batch, kept.nonzero()[:, 0])
        own = torch.ones(len(z), device=z.device) if own is None else own
        return Batch(z, y, task, own / share)

    return rows if share >= 1 else {key: thin(batch) for key, batch in rows.items()}
