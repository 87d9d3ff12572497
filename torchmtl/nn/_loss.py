"""The loss that `solve` minimises, for a training loop."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchmtl._constants import constant
from torchmtl._frames import list_some
from torchmtl.data import Ranks, ignored_values, locate_tasks, read_ignore_index, spoil
from torchmtl.losses import (
    Loss,
    LossChoice,
    check_reduction,
    group_tasks,
    n_task_weights,
    one_for_each,
    read_task_weight,
    resolve_losses,
    task_factors,
    weight_of_each,
    width,
)
from torchmtl.nn._balance import as_numbers, column_weights, is_learnt, non_negative
from torchmtl.nn._data_parallel import JoinedGradient
from torchmtl.nn._pretrained import StartsInPretrained
from torchmtl.nn._shapes import read_labels, read_rows, read_shared_rows
from torchmtl.nn._sums import Sums, sum_any_tasks, sum_known_tasks, sum_shared_rows
from torchmtl.nn._tasks import Columns, check_known, read_dim, read_tasks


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
        terms, keys, ids = self._terms(scores, y, task, sample_weight)
        if ids is not None and isinstance(task, Tensor):
            return terms.new_zeros(int(ids.max()) + 1 if len(ids) else 0).index_add(0, ids, terms)
        if isinstance(keys, range):
            return terms
        place = {name: at for at, name in enumerate(dict.fromkeys(keys))}
        index = constant(tuple(place[key] for key in keys), terms, torch.long)
        totals = terms.new_zeros(len(place)).index_add(0, index, terms).unbind()
        scored = scores if isinstance(scores, Mapping) else place
        return {name: totals[place[name]] for name in scored}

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

    def _terms(
        self, scores: Any, y: Any, task: Any, sample_weight: Any
    ) -> tuple[Tensor, Sequence[Hashable], Tensor | None]:
        """The term of each column of labels, its task, and the `ids` of `sum_any_tasks`."""
        losses = self.loss if self.balance is None else non_negative(self.loss)
        if task is None:
            options = self.ignore_index, self.dim, self.tasks
            columns, groups = read_shared_rows(losses, scores, y, sample_weight, *options)
            sums, ids = sum_shared_rows(columns, groups), None
        else:
            sums, columns, ids = self._sum_by_row(losses, scores, y, task, sample_weight)
        if isinstance(self.ignore_index, dict):
            known = self._known_tasks()
            if known or not isinstance(scores, Mapping):  # Else another batch may score the task.
                tasks = known if isinstance(known, list) else columns.keys
                check_known(self.ignore_index, "ignore_index", tasks)
        terms = partial(_column_terms, columns.losses, self.reduction)
        if (ranks := self._ranks()).distributed and torch.is_grad_enabled():
            terms = partial(JoinedGradient.apply, terms, ranks, ids)
        values = terms(sums.losses, sums.counts, *self._scale_and_offset(columns, sums.losses))
        return spoil(values, sums.valid), columns.keys, ids

    def _sum_by_row(
        self, losses: Any, scores: Any, y: Any, task: Any, sample_weight: Any
    ) -> tuple[Sums, Columns, Tensor | None]:
        """The sums of a batch in which each row has one task."""
        z, y = read_rows(losses, scores, y, self.dim)
        known, ignored = self._known_tasks(), self.ignore_index
        if not known and isinstance(losses, Loss):
            if self.balance or isinstance(ignored, dict):
                raise ValueError("With task=, give tasks=head.tasks for balance or ignore_index.")
            labels = read_labels(y, sample_weight, ignored, columns=False)
            sums, ids, names = sum_any_tasks(losses, z, labels, task)
            return sums, Columns((losses,), names, names), ids
        columns = Columns(one_for_each(losses, known), known, known)
        position, is_known = locate_tasks(task, known, y, "y")
        if isinstance(ignored, dict):
            ignored = constant(ignored_values(ignored, known), y)[position]
        labels = read_labels(y, sample_weight, ignored, columns=False)
        sums = sum_known_tasks(columns, z, labels, position)
        return sums._replace(valid=sums.valid & is_known.all()), columns, None

    def _scale_and_offset(self, columns: Columns, like: Tensor) -> list[Tensor]:
        """The last arguments of `_column_terms`, as far as this loss has them."""
        fixed = (
            [] if self.task_weight is None else [column_weights(self.task_weight, columns, like)]
        )
        if self.balance is None:
            return fixed
        s = self._log_variances(columns.keys, like)
        return [each * fixed[0] if fixed else each for each in ((-s).exp(), s / 2)]

    def _log_variances(self, keys: Sequence[Hashable], like: Tensor) -> Tensor:
        """That of each column's task. If no argument names the tasks, the first batch does."""
        if not self._balanced and not self._ranks().distributed:
            tasks = keys if isinstance(keys, range) else list(dict.fromkeys(keys))
            if not len(self.log_variance):
                with torch.inference_mode(False):
                    self.log_variance.data = self.log_variance.new_zeros(len(tasks))
            self._balanced = tasks if len(tasks) == len(self.log_variance) else ()
        place = {name: at for at, name in enumerate(self._balanced)}
        if any(key not in place for key in keys):
            raise ValueError(
                f"balance has weights for the tasks {list_some(place)}, but the batch scores "
                f"{list_some(dict.fromkeys(keys))}. Give the loss tasks=head.tasks."
            )
        index = constant(tuple(place[key] for key in keys), like, torch.long)
        return self.log_variance.to(like)[index]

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


def _column_terms(
    losses: Sequence[Loss],
    reduction: str,
    sums: Tensor,
    counts: Tensor,
    scale: Tensor | None = None,
    offset: Tensor | None = None,
) -> Tensor:
    """Each column's term, if each label's loss ℓ counts as scale·ℓ + offset."""
    factors = task_factors(counts, reduction)
    terms = _pooled(losses, sums * factors)
    terms = terms if scale is None else terms * scale
    return terms if offset is None else terms + offset * counts * factors


def _pooled(losses: Sequence[Loss], means: Tensor) -> Tensor:
    """`Loss.pool` on the columns whose loss defines it. A single loss stands for all columns."""
    pooling = [at for at, loss in enumerate(losses) if type(loss).pool is not Loss.pool]
    for loss, members in group_tasks([losses[at] for at in pooling]):
        if len(members) == len(losses):
            return loss.pool(means)
        index = constant(tuple(pooling[member] for member in members), means, torch.long)
        means = means.index_copy(0, index, loss.pool(means[index]))
    return means
