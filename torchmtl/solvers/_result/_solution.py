"""The result of a solve."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import Regularizer, Ridge, ask
from torchmtl.solvers._result._predict import LinearModel, predict, predict_proba
from torchmtl.solvers._result._readouts import Factors, factorize

KINDS = {
    "common": "a weight that all tasks have",
    "directions": "directions that some tasks share",
    "features": "own weights on a few shared features",
    "own": "not shared",
}


class Record(NamedTuple):
    """One check of a solve: the iterations so far, the objective, the gap and the seconds.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.solve(torch.eye(3), torch.eye(3), mtl.L21(0.1)).history[0].iteration
        0
    """

    iteration: int
    objective: float
    gap: float | None
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Sharing:
    """What the tasks share, and which of them borrow from which. It prints as a short table.

    Attributes:
        shares: The share of the weights' variance that is `"common"` to all tasks, lies in shared
            `"directions"`, is confined to shared `"features"`, or is each task's `"own"`.
        names: The task of each row of the weight. A class of a softmax is `"task[class]"`.
        relevance: `(n_features,)`, each feature's prior variance over the mean of all.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X = torch.randn(40, 5, generator=torch.Generator().manual_seed(0))
        >>> y = {"a": X[:, 0], "b": X[:, 1] + X[:, 2], "c": X[:, 0] + X[:, 3] / 9, "d": X[:, 4]}
        >>> list(mtl.solve(X, y, mtl.LearnedSharing()).sharing.related("a", 1))
        ['c']
    """

    shares: dict[str, float]
    names: tuple[Hashable, ...]
    relevance: Tensor
    # The prior's centre and the weight, on features of unit variance and over the weight's length.
    _center: Tensor
    _weight: Tensor

    @property
    def borrowing(self) -> Tensor:
        """`(n_outputs, n_outputs)`: at `[t, u]`, how much task t borrows from task u.

        It is the part of the cosine between their weights that comes from the centre of t's prior.
        It is negative where t takes the opposite of u, and near 0 where t borrows nothing.
        """
        return (self._center @ self._weight.T).fill_diagonal_(0)

    @property
    def similarity(self) -> Tensor:
        """`(n_outputs, n_outputs)`: the weights' cosines, less what a common weight gives."""
        cosines = (self._weight @ self._weight.T).fill_diagonal_(0)
        common = (cosines.sum(1) / max(len(cosines) - 1, 1)).clamp_min(0)
        return (cosines - divide_or_zero(common.outer(common), common.mean())).fill_diagonal_(0)

    def related(self, task: Hashable, count: int = 5) -> dict[Hashable, float]:
        """The tasks that are most like this one or its opposite, with their `similarity`."""
        if task not in self.names:
            raise ValueError(f"task is {task!r}, which is not among {self.names[:10]}.")
        row = self.similarity[self.names.index(task)]
        values = dict(zip(self.names, row.tolist(), strict=True))
        del values[task]
        return dict(sorted(values.items(), key=lambda item: -abs(item[1]))[:count])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"names": _plain_names(self.names)}

    def __repr__(self) -> str:
        return "\n".join(
            f"{kind:<11}{self.shares[kind]:>4.0%}  {text}" for kind, text in KINDS.items()
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A fitted linear model, and the proof of how good it is.

    Attributes:
        weight: `(n_outputs, n_features)`. A task has one row, or one for each class.
        bias: `(n_outputs,)`; zeros with `bias=False`.
        parts: For `Decomposed`, the parts by name. They add up to the weight.
        objective: The loss plus the penalty.
        gap: An upper bound on `objective − optimum`, or None where no bound exists.
        converged: Whether the gap, or else the residual, is within the tolerance.
        n_iter: The iterations taken.
        method: The name of the method that ran.
        plan: One line on the algorithm, the precision and the Hessian that were used, with any
            hand-over. The logger `"torchmtl"` gives the reasons at DEBUG.
        history: One `Record` for each check.
        regularizer: The regularizer that was solved for.
        task_names: The tasks' labels, where the data had any.
        feature_names: The columns of X, where it was a DataFrame.
        widths: How many rows of the weight each task owns.
        probabilistic: For each task, whether its scores are logits.
        noise: With the calibrated loss, each task's root mean square residual (NaN for a task
            with another loss).
        path: Under `MaxFeatures(k)`, `path[j]` is the best model with j features that was met.
        feature_scale: With `standardize=True`, each feature's standard deviation, and 0 for one
            that was left out. The regularizer saw `weight * feature_scale`.
        prior: Under `LearnedSharing`, the `Ridge` that it settled on. A solve under it with the
            same arguments gives the same weight, with a gap.
        sharing: Under `LearnedSharing`, what the tasks were found to share.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X = torch.randn(50, 4, generator=torch.Generator().manual_seed(0))
        >>> fit = mtl.solve(X, X[:, :1] * torch.tensor([1.0, -2.0]), mtl.L21(0.1))
        >>> fit.selected_features, fit.converged, fit.predict(X).shape
        ((0,), True, torch.Size([50, 2]))
    """

    weight: Tensor
    bias: Tensor
    parts: dict[str, Tensor]
    objective: float
    gap: float | None
    converged: bool
    n_iter: int
    method: str
    history: tuple[Record, ...]
    regularizer: Regularizer | None
    task_names: tuple[Hashable, ...] | None
    feature_names: tuple[Hashable, ...] | None
    widths: tuple[int, ...]
    noise: Tensor | None = None
    path: tuple[Solution, ...] = ()
    feature_scale: Tensor | None = None
    probabilistic: tuple[bool, ...] = ()
    plan: str = ""
    prior: Ridge | None = None
    sharing: Sharing | None = None
    _flat: bool = False
    _shares: tuple[Tensor, ...] | None = None

    @property
    def support(self) -> Tensor:
        """`(n_features,)` booleans: whether any task uses the feature."""
        return self.weight.any(0)

    @property
    def selected_features(self) -> tuple[Hashable, ...]:
        """The names of the features in use, or their positions where they have no names."""
        positions = self.support.nonzero()[:, 0].tolist()
        names = self.feature_names
        return tuple(positions if names is None else (names[position] for position in positions))

    @property
    def rank(self) -> int:
        """The weight's rank. What rounding or the solver's tolerance leaves does not count."""
        return len(self.factors().directions)

    def factors(self, part: str | None = None) -> Factors:
        """The weight, or a named part, as `loadings @ directions` with as many factors as its rank.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> fit = mtl.solve(torch.eye(3), torch.ones(3, 2), mtl.Trace(0.1), bias=False)
            >>> loadings, directions = fit.factors()
            >>> len(directions), torch.allclose(loadings @ directions, fit.weight)
            (1, True)
        """
        if part is None and len(self.parts) > 1:
            return factorize(self.weight, None, None, self.feature_scale)
        matrix, regularizer = self._part(part)
        position = 0 if part is None else list(self.parts).index(part)
        shares = self._shares[position] if self._shares else None
        return factorize(matrix, regularizer, shares, self.feature_scale)

    def outlier_tasks(self, part: str = "outliers") -> tuple[Hashable, ...]:
        """The tasks that use the named part, by name or else by position.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> Y = torch.tensor([[1.0, 1.0, 1.0, 0.0], [0.0, 0.0, 0.0, 3.0]])
            >>> by_task = mtl.L21(0.08, over="tasks")
            >>> robust = mtl.Decomposed(low_rank=mtl.Trace(0.1), outliers=by_task)
            >>> mtl.solve(torch.eye(2), Y, robust, bias=False).outlier_tasks()
            (3,)
        """
        used = self._part(part)[0].any(1).tolist()
        names = self.task_names or range(len(self.widths))
        owners = (
            name for name, width in zip(names, self.widths, strict=True) for _ in range(width)
        )
        return tuple(dict.fromkeys(compress(owners, used)))

    def shared_subspace(self) -> Any:
        """`SharedSubspace.decompose` of the weight: Θ, V, and whether the relaxation is exact.

        With `standardize=True` they are those of the standardised features.
        """
        decompose = getattr(self.regularizer, "decompose", None)
        if decompose is None:
            raise ValueError(
                f"The regularizer is {self.regularizer!r}, which has no shared subspace. Solve "
                "with SharedSubspace, or use factors() for the weight's leading directions."
            )
        scale = self.feature_scale
        return decompose(self.weight if scale is None else self.weight * scale)

    def _part(self, name: str | None) -> tuple[Tensor, Regularizer | None]:
        named = {} if self.regularizer is None else ask.parts(self.regularizer)
        if name is None:
            return self.weight, next(iter(named.values()), self.regularizer)
        if name not in self.parts:
            known = f"has the parts {list(self.parts)}" if self.parts else "is not Decomposed"
            raise ValueError(f"part is {name!r}, but the weight {known}.")
        return self.parts[name], named.get(name)

    def predict(self, X: Any, task: Any = None) -> Any:
        """The scores z = XWᵀ + b, before any sigmoid, softmax or exponential.

        Args:
            X: `(n, n_features)` in any form that `solve` takes, or a list with one for each task.
            task: Each row's task, or one task for all rows.

        Returns:
            `(n, n_outputs)`, or `(n,)` if `y` was a vector or `task` is given; a list for a list.
            With `task` and multi-class tasks it is `(n, most classes)`, padded with −inf.
        """
        return predict(self._model(), X, task)

    def predict_proba(self, X: Any, task: Any = None) -> Any:
        """The probabilities of the labels, in the shape of `predict`'s scores.

        A logistic task has the sigmoid of its score, and a cross-entropy task the softmax over its
        classes. Any other has NaN. `pos_weight` and `class_weight` multiply the odds.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> fit = mtl.solve(torch.zeros(4, 1), torch.tensor([0, 0, 0, 1]), loss="logistic")
            >>> fit.predict_proba(torch.zeros(1, 1))
            tensor([0.2500])
        """
        return predict_proba(self._model(), X, task)

    def to(self, device: torch.device | str) -> Solution:
        """The same solution with its tensors on a device."""

        def moved(value: Any) -> Any:
            if isinstance(value, Tensor | Solution):
                return value.to(device)
            if isinstance(value, Sharing):
                return Sharing(**moved(vars(value)))
            if type(value) is dict:
                return {key: moved(entry) for key, entry in value.items()}
            return tuple(map(moved, value)) if type(value) is tuple else value

        return replace(self, **moved(vars(self)))

    @property
    def training_prior(self) -> Ridge | None:
        """`prior` as a penalty on `weight` itself. The two differ only with `standardize=True`."""
        if self.prior is None or self.feature_scale is None:
            return self.prior
        scale = self.feature_scale.cpu().double()
        strength = torch.where(scale > 0, self.prior.strength * scale**2, torch.inf)
        assert self.prior.center is not None
        return Ridge(strength, divide_or_zero(self.prior.center + 0 * scale, scale))

    def _model(self) -> LinearModel:
        names = self.task_names, self.feature_names
        return LinearModel(
            self.weight, self.bias, self.widths, *names, self.probabilistic, self._flat
        )

    def __getstate__(self) -> dict[str, Any]:
        names = {key: _plain_names(getattr(self, key)) for key in ("task_names", "feature_names")}
        return vars(self) | names

    def __repr__(self) -> str:
        gap = "None" if self.gap is None else f"{self.gap:.1e}"
        return (
            f"Solution(tasks={len(self.widths)}, "
            f"features={int(self.support.sum())}/{self.weight.shape[1]}, "
            f"objective={self.objective:.6g}, gap={gap}, converged={self.converged}, "
            f"method={self.method!r}, n_iter={self.n_iter})"
        )


def _plain_names(names: tuple[Hashable, ...] | None) -> tuple[Hashable, ...] | None:
    """NumPy's scalars become Python's equals, which `torch.load` admits."""
    scalars = np.number | np.str_ | np.bool_
    return names and tuple(name.item() if isinstance(name, scalars) else name for name in names)
