"""What the regressor and the classifier share."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data
from typing_extensions import Self

from torchmtl import _warnings
from torchmtl._frames import as_labelled, check_order, column_names, columns_in_order
from torchmtl.data import check_ignore_index, check_weights, read_numbers, weigh_labels
from torchmtl.losses import LOSSES, Loss, read_task_weight, resolve_loss, weight_of_each
from torchmtl.regularizers import L21, L1InfBall, L21Ball, LearnedSharing, Regularizer, ask
from torchmtl.selection import read_problem, warn_no_feature
from torchmtl.sklearn._nested import nested_params, with_param
from torchmtl.solvers import Method, Solution, solve

FLOATS = (np.float64, np.float32)


class ConvergenceWarning(_warnings.ConvergenceWarning, exceptions.ConvergenceWarning):
    """What an estimator raises, so that a filter for either library's warning catches it."""


@dataclass(eq=False, repr=False)
class Estimator(BaseEstimator):
    """`solve`'s options as parameters, and its solution as fitted attributes."""

    regularizer: Regularizer | Literal["default"] | None = "default"
    _: KW_ONLY
    loss: str | Loss = "squared"
    reduction: str = "task_mean"
    bias: bool = True
    method: str | Method = "auto"
    tol: float | None = None
    max_iter: int | None = None
    # The defaults also serve an estimator of version 1.0, whose pickle has none of these.
    task_weight: Any = None
    ignore_index: float | None = None
    standardize: bool = False
    device: str | torch.device | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters. With `deep`, also the regularizer's and the loss's own arguments."""
        params: dict[str, Any] = super().get_params(deep)
        for name in ("regularizer", "loss") if deep else ():
            params.update(nested_params(name, self._object(name)))
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and nested ones such as `regularizer__strength` or `loss__pos_weight`."""
        nested = [key for key in params if key.startswith(("regularizer__", "loss__"))]
        super().set_params(**{key: value for key, value in params.items() if key not in nested})
        for key in sorted(nested):
            name, *path = key.split("__")
            try:
                setattr(self, name, with_param(self._object(name), path, params[key]))
            except KeyError:
                raise ValueError(
                    f"Invalid parameter {key!r} for {self!r}. Valid parameters are: "
                    f"{sorted(self.get_params())}."
                ) from None
        return self

    @property
    def penalty(self) -> str | None:
        """`"l1"` if the regularizer drops features. `SelectFromModel` then keeps all the others."""
        regularizer = self._object("regularizer")
        if not isinstance(regularizer, Regularizer) or isinstance(regularizer, LearnedSharing):
            return None
        if any(limit.of != "rank" for limit in ask.limits(regularizer)):
            return "l1"
        parts = ask.parts(regularizer).values() or [regularizer]
        like = self.solution_.weight if hasattr(self, "solution_") else torch.zeros(1, 1)
        terms = [term for part in parts for term in ask.terms(part)]
        return "l1" if any(_drops_features(term, like) for term in terms) else None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "solution_")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the solution on the CPU, so that it opens where there is no GPU."""
        state = dict(super().__getstate__())
        if "solution_" in state:
            state["solution_"] = state["solution_"].to("cpu")
        return state

    def _solve(
        self, X: Any, y: np.ndarray, sample_weight: Any, task: Any, names: Any, **changes: Any
    ) -> Self:
        features = check_array(X, "csr", dtype=FLOATS, estimator=self, input_name="X")
        options = self.get_params(deep=False) | changes
        sample_weight = columns_in_order(sample_weight, names, "sample_weight")
        options |= {"task": task, "sample_weight": _as_array(sample_weight, len(y))}
        if names and task is None and (weights := read_task_weight(self.task_weight)):
            options["task_weight"] = weight_of_each(weights, names)
        del options["regularizer"]
        regularizer = self._object("regularizer")
        check_order(resolve_loss(self.loss), names)
        for member in ask.members(regularizer) if isinstance(regularizer, Regularizer) else ():
            check_order(member, names, column_names(X))
        with _warnings.issued_as(_warnings.ConvergenceWarning, ConvergenceWarning):
            fit = solve(features, y, regularizer, **options)
            if fit.converged and fit.prior is None and not fit.support.any():
                warn_no_feature(read_problem(features, y, options)[0], regularizer)
        # Only now, so that a failed fit leaves the last one whole.
        validate_data(self, X, skip_check_array=True)
        self.solution_: Solution = fit
        self.n_iter_ = fit.n_iter
        self.coef_, self.intercept_ = fit.weight.cpu().numpy(), fit.bias.cpu().numpy()
        self.support_ = fit.support.cpu().numpy()
        columns = getattr(self, "feature_names_in_", np.arange(len(self.support_)))
        self.selected_features_ = columns[self.support_]
        self.task_names_ = tuple(fit.task_names or names or range(len(fit.widths)))
        return self

    def _scores(self, X: Any, task: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
        return self.solution_.predict(X, task).cpu().numpy()

    def _object(self, name: str) -> Any:
        """The regularizer or the loss, with an object in place of a name."""
        value = getattr(self, name)
        # scikit-learn allows no object as a default.
        named = {"default": L21(0.01)} if name == "regularizer" else LOSSES
        return named.get(value, value) if isinstance(value, str) else value

    def _weights(self, y: np.ndarray, sample_weight: Any) -> np.ndarray:
        """Each label's weight, in the shape of `y`: 0 where it does not count."""
        ignored = check_ignore_index(self.ignore_index)
        numbers = y
        if y.dtype.kind not in "biuf":  # Only NaN differs from itself, and strings have no isnan.
            missing = (y != y) if ignored is None else (y != y) | (y.astype(object) == ignored)
            numbers, ignored = np.where(missing, np.nan, 0), None
        labels = torch.tensor(np.ascontiguousarray(numbers, np.result_type(numbers, np.float32)))
        weights = _as_array(sample_weight, len(y))
        if weights is not None:
            given = read_numbers(weights, "sample_weight", labels.device)
            weights = check_weights(given, "sample_weight", labels, columns=y.ndim > 1, wait=True)
        return weigh_labels(labels, weights, ignored).weights.double().numpy()

    def _align(
        self, predicted: np.ndarray, y: Any, sample_weight: Any, dtype: Any
    ) -> list[np.ndarray]:
        """Predictions, labels and their weights as matrices, with frames in the tasks' order."""
        names = self.task_names_ if predicted.ndim > 1 else column_names(y)
        y = self._read_targets(columns_in_order(y, names, "y"), dtype)
        sample_weight = columns_in_order(sample_weight, names, "sample_weight")
        predicted, y = (values.reshape(len(values), -1) for values in (predicted, y))
        if predicted.shape != y.shape:
            raise ValueError(
                f"y has the shape {y.shape}, but the predictions have {predicted.shape}."
            )
        return [predicted, y, self._weights(y, sample_weight)]

    def _read_targets(self, y: Any, dtype: Any) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = y.toarray() if issparse(y) else y
        if (labelled := as_labelled(y)) is not None:
            y = labelled.to_numpy()
        return check_array(
            y, ensure_2d=False, dtype=dtype, ensure_all_finite="allow-nan", input_name="y"
        )


def _as_array(sample_weight: Any, n_rows: int) -> Any:
    """The weights as scikit-learn takes them, where one number stands for all rows."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real) or getattr(sample_weight, "ndim", None) == 0:
        sample_weight = np.full(n_rows, float(sample_weight))
    weights = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
    if not weights.any():
        raise ValueError("sample_weight is all zero; give some row a positive weight.")
    return weights


def _drops_features(term: Regularizer, like: torch.Tensor) -> bool:
    if isinstance(term, L21Ball | L1InfBall):
        return True
    try:
        return ask.feature_scores(term, like) is not None
    except (ValueError, RuntimeError, IndexError):
        return True  # Before a fit the shape is unknown, and only such a term minds it.
