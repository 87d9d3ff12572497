"""`head.fit`'s keywords, checked before the first batch is read."""

import inspect
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torchmtl.data import Ranks, read_ignore_index
from torchmtl.losses import check_reduction, read_task_weight, resolve_losses
from torchmtl.nn import MultiTaskLinear, MultiTaskLoss, read_for_head
from torchmtl.solvers import DataTerm, check_limits, resolve_method
from torchmtl.training._batch import Batch

_IN_A_BATCH = "task", "sample_weight"
_KEYWORDS = [
    name
    for name, parameter in inspect.signature(MultiTaskLinear.fit).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in _IN_A_BATCH
]
_OF_THE_DATA = inspect.signature(read_for_head).parameters


class Options:
    """The keywords, divided into those that read the data and those that run a method."""

    _criterion: MultiTaskLoss | None = None  # Version 1.1 pickled none.

    def __init__(self, loss: Any, process_group: Any, given: Mapping[str, Any]) -> None:
        for name in given:
            if name in _IN_A_BATCH:
                raise TypeError(f"{name!r} is an unknown keyword. It belongs in the batches.")
            if name not in _KEYWORDS:
                raise TypeError(f"{name!r} is an unknown keyword. head.fit has {_KEYWORDS}.")
        known = {"loss": loss, "reduction": "task_mean"}
        if isinstance(loss, MultiTaskLoss):
            known = loss.fit_options()
            self._criterion = None if "task_weight" in given else loss
        known.update(given)
        resolve_losses(known["loss"])
        check_reduction(known["reduction"])
        read_task_weight(known.get("task_weight"))
        read_ignore_index(known.get("ignore_index"))
        resolve_method(known.get("method", "auto"))
        check_limits(known.get("tol"), known.get("max_iter"))
        self.of_the_data = {k: v for k, v in known.items() if k in _OF_THE_DATA}
        self.of_the_method = {k: v for k, v in known.items() if k not in _OF_THE_DATA}
        self._group = process_group
        Ranks(self.group)  # It refuses what is no group.

    @property
    def group(self) -> Any:
        if not (isinstance(self._group, str) and self._group == "auto"):
            return self._group
        return dist.group.WORLD if dist.is_available() and dist.is_initialized() else None

    def term(
        self, head: MultiTaskLinear, rows: Batch, features: Tensor | None = None, **changes: Any
    ) -> DataTerm:
        """The head's loss on these rows, or on other features of them."""
        features = rows.x if features is None else features
        if self._criterion is not None:  # Its weights may be learnt.
            changes["task_weight"] = self._criterion.fit_options()["task_weight"]
        return read_for_head(
            features.shape[1],
            head.tasks,
            features,
            rows.y,
            task=rows.task,
            sample_weight=rows.sample_weight,
            bias=head.bias is not None,
            process_group=self.group,
            **{**self.of_the_data, **changes},
        )


def check_count(value: Any, name: str, *, least: int = 1, optional: bool = False) -> Any:
    if value is None and optional:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        other = ", or None" if optional else ""
        raise ValueError(f"{name} is {value!r}; give a whole number from {least} up{other}.")
    return int(value)
