"""The five problems: their rows, their networks and how these are trained.

Each has one split. The seeds change the start, the order of the batches and the dropout, so no
validation row of one seed is a test row of another.
"""

import copy
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from examples import splits
from examples.goemotions import read_comments
from examples.splits import Rows
from torchmtl.datasets import load_letters

UNITS = 256
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
MOST_TOKENS = 12
# The AUC of a label with fewer positives is noise.
FEWEST_POSITIVES = 10

Batches = list[tuple[Tensor, Any]]


@dataclass(frozen=True, eq=False)
class Problem:
    """`rate` is the head's, and the backbone's too unless that is pretrained and has its own."""

    title: str
    load: Callable[[], list[Rows]]
    tasks: int | dict[str, int]
    loss: Any
    features: tuple[int, int]
    ranks: tuple[int, int]
    epochs: int
    batch_size: int
    rate: float
    pretrained_rate: float | None = None

    @property
    def rows(self) -> list[Rows]:
        """Training, validation and test rows."""
        return _loaded(self.load)

    @property
    def width(self) -> int:
        return 384 if self.pretrained_rate else UNITS

    def backbone(self, width: int) -> nn.Module:
        if self.pretrained_rate:
            return MeanOfTokens(copy.deepcopy(_two_layers()))
        return nn.Sequential(nn.Linear(self.rows[0].x.shape[1], width), nn.ReLU())

    def batches(self, rows: Rows, generator: torch.Generator) -> Batches:
        """One shuffled pass. Comments of like length share a batch, which spares the padding."""
        order = torch.randperm(len(rows.x), generator=generator)
        if not self.pretrained_rate:
            return [(rows.x[part], _take(rows.y, part)) for part in order.split(self.batch_size)]
        lengths = rows.x.count_nonzero(1)
        parts = order[lengths[order].argsort(stable=True)].split(self.batch_size)
        parts = [parts[i] for i in torch.randperm(len(parts), generator=generator)]
        return [(rows.x[part, : lengths[part].max()], rows.y[part]) for part in parts]

    @torch.no_grad()
    def score(self, model: nn.Module, rows: Rows) -> float:
        """The mean over the tasks of the AUC, the accuracy or R²."""
        model.eval()
        scores, labels = zip(
            *[(model(x), y) for x, y in self.batches(rows, torch.Generator())], strict=True
        )
        if isinstance(self.tasks, int):
            return _auc(torch.cat(scores), torch.cat(labels))
        return statistics.fmean(
            _accuracy_or_r2(*(torch.cat([one[name] for one in side]) for side in (scores, labels)))
            for name in self.tasks
        )


class MeanOfTokens(nn.Module):
    """A sentence's embedding from its token ids, of which 0 is padding."""

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder

    def forward(self, ids: Tensor) -> Tensor:
        real = ids != 0
        tokens = self.encoder(ids, attention_mask=real).last_hidden_state
        return (tokens * real[..., None]).sum(1) / real.sum(1, keepdim=True)


def letters() -> list[Rows]:
    """A fifth of the 52,152 letters to train on, with each word on one side of a split."""
    train, rest = load_letters(pairs=None, dtype=torch.float32).split(0.2)
    val, rest = rest.split(0.1)
    return [Rows(part.X, {"letter": part.y.long()}) for part in (train, val, rest.split(0.25)[0])]


def goemotions(n_rows: int = 1920) -> list[Rows]:
    """The short comments: all of the published test rows, and some of the training rows."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(ENCODER)

    def short(split: str) -> tuple[Tensor, Tensor]:
        texts, labels, _ = read_comments(split)
        options = {"truncation": True, "padding": "max_length", "max_length": MOST_TOKENS + 1}
        ids = torch.tensor(tokenizer(texts, **options)["input_ids"])
        return ids[ids[:, -1] == 0, :-1], labels[ids[:, -1] == 0]

    x, y = short("train")
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    train, val = order[:n_rows], order[-1200:]
    return [Rows(x[train], y[train]), Rows(x[val], y[val]), Rows(*short("test"))]


@cache
def _loaded(load: Callable[[], list[Rows]]) -> list[Rows]:
    return load()


@cache
def _two_layers() -> nn.Module:
    from transformers import AutoModel, logging

    logging.set_verbosity_error()  # It would list the four layers that are left out.
    encoder = AutoModel.from_pretrained(ENCODER, num_hidden_layers=2, add_pooling_layer=False)
    encoder.embeddings.requires_grad_(False)
    return encoder


def _take(y: Any, rows: Tensor) -> Any:
    return {name: own[rows] for name, own in y.items()} if isinstance(y, dict) else y[rows]


def _auc(scores: Tensor, labels: Tensor) -> float:
    tasks = zip(labels.T, scores.T, ~labels.T.isnan(), strict=True)
    return statistics.fmean(
        roc_auc_score(y[known], z[known]) for y, z, known in tasks if y.nansum() >= FEWEST_POSITIVES
    )


def _accuracy_or_r2(scores: Tensor, y: Tensor) -> float:
    if scores.shape[1] > 1:
        return float((scores.argmax(1) == y).float().mean())
    return float(1 - (scores[:, 0] - y).square().mean() / y.var(correction=0))


_DIGITS = {"digit": 10, "ink": 1}, {"digit": "cross_entropy", "ink": "squared"}
_LETTERS = {"letter": 26}, "cross_entropy"
PROBLEMS = {
    "tox21": Problem("Tox21", splits.tox21, 12, "logistic", (8, 16), (2, 4), 8, 128, 3e-3),
    "scene": Problem("Scene", splits.scene, 6, "logistic", (4, 8), (2, 4), 25, 64, 3e-3),
    "digits": Problem("Digits", splits.digits, *_DIGITS, (6, 12), (3, 6), 30, 64, 1e-2),
    "letters": Problem("Letters", letters, *_LETTERS, (16, 32), (4, 8), 8, 128, 1e-2),
    "goemotions": Problem(
        "GoEmotions", goemotions, 28, "logistic", (16, 32), (2, 4), 2, 24, 1e-2, 2e-4
    ),
}
