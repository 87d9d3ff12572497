"""The loss that `solve` minimises, for a training loop."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchmtl._constants import constant
from torchmtl.data import (
    Ranks,
    distinct_tasks,
    ignored_values,
    list_some,
    locate_tasks,
    read_ignore_index,
    spoil,
)
from torchmtl.losses import (
    Loss,
    check_reduction,
    n_task_weights,
    read_task_weight,
    task_factors,
    weight_of_each,
    width,
)
from torchmtl.nn._balance import as_numbers, column_weights, is_learnt, non_negative
from torchmtl.nn._batch import TaskSums, any_task_block, known_task_blocks, shared_row_blocks
from torchmtl.nn._head_arguments import read_dim, read_tasks
from torchmtl.nn._joined import JoinedGradient
from torchmtl.nn._pretrained import StartsInPretrained
from torchmtl.nn._shapes import read_groups, read_labels, read_rows
from torchmtl.nn._task_losses import check_known, one_for_each, resolve_losses
from torchmtl.solvers import LossChoice


class MultiTaskLoss(StartsInPretrained):
    """Σ_t Σ_i c_it·ℓ(z_it, y_it) over the labelled entries: the loss that `solve` minimises.

    NaN in `y` is a missing label. A task without a label in the batch adds 0. Half-precision scores
    are summed in float32. A label or a task id that is out of place raises a ValueError on the
    CPU. On other devices and under `torch.compile`, where looking would stall the step, it makes
    the loss NaN.

    Args:
        loss: ℓ, as a name or a `Loss`; or a list or dict with one for each task.
        reduction: Sets c: `"task_mean"` is 1 over the task's number of labels, `"mean"` is 1 over
            the number of all labels, and `"sum"` is 1.
        process_group: The ranks over which DDP or FSDP averages the gradients; `"auto"` is all
            ranks, once `torch.distributed` is set up. The averaged gradient is then that of the
            joined batch, however the labels are spread. The value stays that of the rank's own
            batch, and the ranks talk in `backward` only. Give None if they do not all call it.
        task_weight: A factor on each task's term, under every reduction: a sequence, or a dict by
            name, in the order of the head's tasks. Tensors that require grad get their gradient.
        ignore_index: A label value, such as −100, that is missing as NaN is; or a dict by task.
        dim: The axis of the scores, as in the head. With 1 they are `(B, C, H, W)`.
        balance: `"uncertainty"` makes each task's term e^(−s)·loss + s/2, with a learnt s (Kendall,
            Gal and Cipolla, "Multi-task learning using uncertainty to weigh losses"). Give the
            criterion's parameters to the optimizer. The Poisson loss counts from its minimum.
        tasks: The head's. They are needed where the ranks score different tasks in one step, and
            for `balance` if neither `loss` nor the first batch of a single process has them all.

    Attributes:
        log_variance: Under `balance`, the parameter s, with one entry for each task.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> criterion = mtl.MultiTaskLoss("squared")
        >>> criterion(torch.zeros(2, 2), torch.tensor([[1.0, 2.0], [1.0, torch.nan]]))
        tensor(2.5000)
        >>> criterion(torch.zeros(3), torch.tensor([1.0, 2.0, 1.0]), task=torch.tensor([0, 1, 0]))
        tensor(2.5000)
    """

    # A loss that an older version pickled lacks these.
    task_weight: Any = None
    ignore_index: Any = None
    dim = -1
    balance: str | None = None
    tasks: int | dict[Any, int] | None = None

    def __init__(
        self,
        loss: LossChoice = "squared",
        reduction: str = "task_mean",
        *,
        process_group: Any = "auto",
        task_weight: Any = None,
        ignore_index: float | Mapping[Any, float] | None = None,
        dim: int = -1,
        balance: Literal["uncertainty"] | None = None,
        tasks: int | Mapping[Any, int] | None = None,
    ) -> None:
        super().__init__()
        check_reduction(reduction)
        if balance not in (None, "uncertainty"):
            raise ValueError(f"balance is {balance!r}; give 'uncertainty', or None.")
        self.loss, self.reduction = resolve_losses(loss), reduction
        self.process_group, self.dim, self.balance = process_group, read_dim(dim), balance
        self.tasks = None if tasks is None else read_tasks(tasks)
        learnt = is_learnt(task_weight)
        vars(self)["task_weight"] = task_weight if learnt else read_task_weight(task_weight)
        if learnt and isinstance(task_weight, nn.Parameter | nn.Module):
            self.learnt_task_weight = task_weight  # So it is among the criterion's parameters.
        self.ignore_index = read_ignore_index(ignore_index)
        if balance is not None:
            self._balanced = self._known_tasks()
            self.log_variance = nn.Parameter(torch.zeros(len(self._balanced)))
        self._ranks()

    def forward(
        self,
        scores: Tensor | Mapping[Any, Tensor],
        y: Tensor | Mapping[Any, Tensor],
        task: Any = None,
        sample_weight: Tensor | Mapping[Any, Tensor] | None = None,
    ) -> Tensor:
        """The loss of a batch, a scalar. `...` is one or more batch dimensions.

        Args:
            scores: What the head returned: `(..., n_outputs)`, a dict of such, or with `task` the
                result of `head(x, task=task)`.
            y: `(..., n_tasks)`, or a dict beside a dict of scores; `(...)` for one task or with
                `task`. A task that a dict leaves out has no label. A cross-entropy task has one
                column of class ids, or class probabilities in the shape of its scores.
            task: `(...)`, each row's task. Lists and dicts of losses or of weights are then in the
                order of the head's tasks.
            sample_weight: One for each row, each label, or each entry of the first axis; or a dict
                of such by task. A weight of k acts as k copies in this batch, so a mean divides by
                the batch's own weights. To balance classes, use the loss's `pos_weight` or
                `class_weight`.
        """
        return self._terms(scores, y, task, sample_weight)[0].sum()

    def per_task(
        self,
        scores: Tensor | Mapping[Any, Tensor],
        y: Tensor | Mapping[Any, Tensor],
        task: Any = None,
        sample_weight: Tensor | Mapping[Any, Tensor] | None = None,
    ) -> Any:
        """Each task's term, with its graph: a dict for named tasks, and otherwise a vector.

        The terms add up to the loss, whose arguments they take.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> scores = {"depth": torch.zeros(2, 1), "size": torch.zeros(2, 1)}
            >>> mtl.MultiTaskLoss().per_task(scores, {"depth": torch.full((2,), 2.0)})
            {'depth': tensor(2.), 'size': tensor(0.)}
        """
        terms, owners = self._terms(scores, y, task, sample_weight)
        named = isinstance(scores, Mapping)
        tasks: Sequence[Any] = list(scores) if named else range(len(terms))
        if task is not None and not (tasks := self._known_tasks()):
            if isinstance(owners, Tensor) and isinstance(task, Tensor):
                return terms.new_zeros(int(owners.max()) + 1).index_add(0, owners, terms)
            _, rows = read_rows(self.loss, scores, y, self.dim)
            tasks = owners = distinct_tasks(task, rows, "y")[0]
        every = list(dict.fromkeys([*tasks, *owners]))
        place = {name: i for i, name in enumerate(every)}
        index = constant(tuple(place[name] for name in owners), terms, torch.long)
        terms = terms.new_zeros(len(every)).index_add(0, index, terms)
        return terms if isinstance(tasks, range) else dict(zip(tasks, terms, strict=False))

    def fit_options(self) -> dict[str, Any]:
        """The keywords of `head.fit` for this loss, with learnt weights at their present values."""
        weights = None if self.task_weight is None else as_numbers(self.task_weight)
        if self.balance is not None and len(self.log_variance):
            tasks = self._balanced or range(len(self.log_variance))
            fixed = weight_of_each(weights or (1.0,) * len(tasks), tasks)
            variances = self.log_variance.detach().cpu().double().exp()
            learnt = (variances.new_tensor(fixed) / variances).tolist()
            by_name = dict(zip(tasks, learnt, strict=True))
            weights = tuple(learnt) if isinstance(tasks, range) else by_name
        return {
            "loss": self.loss,
            "reduction": self.reduction,
            "task_weight": weights,
            "ignore_index": self.ignore_index,
        }

    def reset_parameters(self) -> None:
        """Give all tasks the same weight again, under `balance`."""
        if self.balance is not None:
            nn.init.zeros_(self.log_variance)

    def extra_repr(self) -> str:
        defaults = {"task_weight": None, "ignore_index": None, "dim": -1, "balance": None}
        given = {name: repr(getattr(self, name)) for name in defaults}
        rest = "".join(f", {k}={text}" for k, text in given.items() if text != repr(defaults[k]))
        return f"loss={self.loss!r}, reduction={self.reduction!r}{rest}"

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        stored = state_dict.get(f"{prefix}log_variance")
        if self.balance is not None and stored is not None and not len(self.log_variance):
            self.log_variance.data = self.log_variance.new_zeros(len(stored))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _terms(self, scores: Any, y: Any, task: Any, sample_weight: Any) -> tuple[Tensor, Any]:
        """The term of each column of labels, and the task that it belongs to."""
        losses = self.loss if self.balance is None else non_negative(self.loss)
        known, ids = self._known_tasks(), None
        if task is None:
            blocks, names, keys = self._column_blocks(losses, scores, y, sample_weight)
        else:
            blocks, ids = self._row_blocks(losses, scores, y, task, sample_weight)
            names = keys = known
        if isinstance(self.ignore_index, dict) and (known or not isinstance(scores, Mapping)):
            check_known(self.ignore_index, "ignore_index", known or keys)
        sums, counts = torch.cat([b.sums for b in blocks]), torch.cat([b.counts for b in blocks])
        order = () if ids is not None else tuple(t for block in blocks for t in block.tasks)
        weights = [w[constant(order, sums, torch.long)] for w in self._weights(names, keys, sums)]
        terms = partial(_task_terms, [(b.loss, len(b.sums)) for b in blocks], self.reduction)
        if (ranks := self._ranks()).distributed and torch.is_grad_enabled():
            places = constant(order, sums, torch.long) if ids is None else ids
            values = JoinedGradient.apply(terms, ranks, places, ids is None, sums, counts, *weights)
        else:
            values = terms(sums, counts, *weights)
        values = spoil(values, torch.stack([block.valid for block in blocks]).all())
        return values, [keys[column] for column in order] if ids is None else ids

    def _row_blocks(
        self, losses: Any, scores: Any, y: Any, task: Any, sample_weight: Any
    ) -> tuple[list[TaskSums], Tensor | None]:
        """The blocks of rows with one task each, and their tasks' ids if no names are known."""
        z, y = read_rows(losses, scores, y, self.dim)
        known, mark = self._known_tasks(), self.ignore_index
        if not known and (self.balance or isinstance(mark, dict)):
            raise ValueError("With task=, give tasks=head.tasks for balance or ignore_index.")
        if isinstance(mark, dict):
            position, _ = locate_tasks(task, known, y, "y")
            mark = constant(ignored_values(mark, known), y)[position]
        labels = read_labels(y, sample_weight, mark, columns=False)
        if known or not isinstance(losses, Loss):
            return known_task_blocks(one_for_each(losses, known), known, z, labels, task), None
        block, ids = any_task_block(losses, z, labels, task)
        return [block], ids

    def _column_blocks(
        self, losses: Any, scores: Any, y: Any, sample_weight: Any
    ) -> tuple[list[TaskSums], Sequence[Hashable], Sequence[Hashable]]:
        """The blocks, and the name and the task of each column of labels in the head's order."""
        if isinstance(scores, Mapping) and isinstance(self.tasks, dict):
            check_known(scores, "scores", list(self.tasks))
            if isinstance(y, Mapping):
                check_known(y, "y", list(scores))
            # A task that is not scored gets no rows, so that every rank has the same columns.
            like = next(iter(scores.values()))
            scores = {
                name: scores[name] if name in scores else self._no_rows(like, size)
                for name, size in self.tasks.items()
            }
        groups = read_groups(losses, scores, y, sample_weight, self.ignore_index, self.dim)
        if len(groups) == 1:
            return shared_row_blocks(groups[0]), groups[0].names, groups[0].keys
        found = [pair for group in groups for pair in zip(group.names, group.keys, strict=True)]
        columns = [pair for key in scores for pair in found if pair[1] == key]
        place = {pair: i for i, pair in enumerate(columns)}
        blocks = [
            block._replace(tasks=[place[group.names[t], group.keys[t]] for t in block.tasks])
            for group in groups
            for block in shared_row_blocks(group)
        ]
        return blocks, [name for name, _ in columns], [key for _, key in columns]

    def _no_rows(self, like: Tensor, size: int) -> Tensor:
        return like.new_zeros([0] * max(like.ndim - 1, 1) + [size]).movedim(-1, self.dim)

    def _weights(
        self, names: Sequence[Hashable], keys: Sequence[Hashable], like: Tensor
    ) -> list[Tensor]:
        """For each column, the `scale` and the `offset` of `_task_terms`, as far as it has them."""
        given = self.task_weight
        fixed = None if given is None else column_weights(given, names, keys, like)
        if self.balance is None:
            return [] if fixed is None else [fixed]
        if not self._balanced and not self._ranks().distributed:
            tasks = keys if isinstance(keys, range) else list(dict.fromkeys(keys))
            if not len(self.log_variance):
                with torch.inference_mode(False):
                    self.log_variance.data = self.log_variance.new_zeros(len(tasks))
            self._balanced = tasks if len(tasks) == len(self.log_variance) else ()
        place = {name: i for i, name in enumerate(self._balanced)}
        if any(key not in place for key in keys):
            raise ValueError(
                f"balance has weights for the tasks {list_some(place)}, but the batch scores "
                f"{list_some(dict.fromkeys(keys))}. Give the loss tasks=head.tasks."
            )
        index = constant(tuple(place[key] for key in keys), like, torch.long)
        s = self.log_variance.to(like)[index]
        return [w if fixed is None else w * fixed for w in ((-s).exp(), s / 2)]

    def _known_tasks(self) -> Sequence[Hashable]:
        """The tasks, as far as the arguments tell them: by name, by position, or none."""
        for given in (self.tasks, self.loss, self.task_weight):
            if hasattr(given, "keys"):
                return list(given)  # type: ignore[arg-type]
        if isinstance(self.loss, tuple):
            return range(len(self.loss))
        assert isinstance(self.loss, Loss)
        if isinstance(self.tasks, int):
            one_softmax = self.loss.multiclass and width(self.loss) == 1
            return range(1 if one_softmax else self.tasks // width(self.loss))
        weighted = 0 if self.task_weight is None else len(self.task_weight)
        return range(weighted or n_task_weights(self.loss) or 0)

    def _ranks(self) -> Ranks:
        if self.process_group != "auto":
            return Ranks(self.process_group)
        return Ranks(dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)


def _task_terms(
    blocks: list[tuple[Loss, int]],
    reduction: str,
    sums: Tensor,
    counts: Tensor,
    scale: Tensor | None = None,
    offset: Tensor | None = None,
) -> Tensor:
    """Each task's term, if each label's loss ℓ counts as scale·ℓ + offset.

    `blocks` has each loss with its number of tasks.
    """
    factors = task_factors(counts, reduction)
    means = sums * factors
    parts = means.split([size for _, size in blocks]) if len(blocks) > 1 else [means]
    terms = torch.cat([loss.pool(part) for (loss, _), part in zip(blocks, parts, strict=True)])
    terms = terms if scale is None else terms * scale
    return terms if offset is None else terms + offset * counts * factors
