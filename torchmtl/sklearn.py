"""`solve` as scikit-learn estimators, for pipelines and grid searches."""

from typing import Any, Literal, Self

import numpy as np

from torchmtl._extras import require_extra

require_extra("sklearn", "sklearn", "torchmtl.sklearn")

from scipy.sparse import issparse
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from torchmtl.data import column_names
from torchmtl.losses import BinaryLoss, Logistic, Loss, Poisson, resolve_loss
from torchmtl.regularizers import L21, Regularizer
from torchmtl.solvers import Method, Solution, solve

__all__ = ["MultiTaskClassifier", "MultiTaskRegressor"]

_FLOATS = (np.float64, np.float32)


class _Estimator(BaseEstimator):
    """What the regressor and the classifier share."""

    solution_: Solution

    def __init__(
        self,
        regularizer: Regularizer | Literal["default"] | None = "default",
        *,
        loss: str | Loss = "squared",
        reduction: str = "task_mean",
        bias: bool = True,
        method: str | Method = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.regularizer = regularizer
        self.loss = loss
        self.reduction = reduction
        self.bias = bias
        self.method = method
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "solution_")

    def _solve(self, X: Any, y: np.ndarray, sample_weight: Any, task: Any, names: Any) -> Self:
        if sample_weight is not None:
            sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
            if not sample_weight.any():
                raise ValueError("sample_weight is all zero; give some row a positive weight.")
        features = check_array(X, "csr", dtype=_FLOATS, estimator=self, input_name="X")
        options = self.get_params(deep=False)
        if self.regularizer == "default":  # scikit-learn allows no object as a default.
            options["regularizer"] = L21(0.01)
        fit = solve(features, y, task=task, sample_weight=sample_weight, **options)
        # Only now, so that a failed fit leaves the last one whole.
        validate_data(self, X, skip_check_array=True)
        self.solution_, self.n_iter_ = fit, fit.n_iter
        self.coef_, self.intercept_ = fit.weight.numpy(), fit.bias.numpy()
        self.support_ = fit.support.numpy()
        columns = getattr(self, "feature_names_in_", np.arange(len(self.support_)))
        self.selected_features_ = columns[self.support_]
        self.task_names_ = tuple(fit.task_names or names or range(len(fit.widths)))
        return self

    def _scores(self, X: Any, task: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        return self.solution_.predict(X, task).numpy()

    def _read_targets(self, y: Any, dtype: Any) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = y.toarray() if issparse(y) else y
        return check_array(
            y, ensure_2d=False, dtype=dtype, ensure_all_finite="allow-nan", input_name="y"
        )


class MultiTaskRegressor(RegressorMixin, _Estimator):
    """Linear regression of several targets under one regularizer. NaN in `y` is a missing label.

    The arguments are those of `solve`, and the default regularizer is `L21(0.01)`. With `L21(a)` it
    is scikit-learn's `MultiTaskLasso(a)`.

    Attributes:
        coef_: `(n_tasks, n_features)`.
        intercept_: `(n_tasks,)`.
        support_: `(n_features,)` booleans: whether any task uses the feature.
        selected_features_: The names of those features, or their positions.
        task_names_: The columns of a DataFrame `y`, the sorted labels in `task`, or positions.
        solution_: The `Solution`, with its gap.

    Examples:
        >>> import numpy as np, torchmtl as mtl
        >>> from torchmtl.sklearn import MultiTaskRegressor
        >>> X = np.random.default_rng(0).normal(size=(50, 4))
        >>> MultiTaskRegressor(mtl.L21(0.1)).fit(X, X[:, [2]] * [1, -2]).selected_features_
        array([2])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> Self:
        """Solve for `y (n, n_tasks)`, or for `y (n,)` with each row's `task`."""
        targets = self._read_targets(y, _FLOATS)
        return self._solve(X, targets, sample_weight, task, column_names(y))

    def predict(self, X: Any, task: Any = None) -> np.ndarray:
        """The expected targets: the scores, or their exponential under the Poisson loss."""
        scores = self._scores(X, task)
        return np.exp(scores) if isinstance(resolve_loss(self.loss), Poisson) else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> float:
        """The mean over the tasks of R², each on the labels that it has."""
        targets = self._read_targets(y, _FLOATS)
        predicted, truth, weights = _align(self.predict(X, task), targets, sample_weight)
        if task is None:
            tasks = list(zip(truth.T, predicted.T, weights.T, strict=True))
        else:
            labels = np.broadcast_to(np.asarray(task), len(truth))
            rows = (labels == label for label in np.unique(labels))
            tasks = [(truth[own, 0], predicted[own, 0], weights[own, 0]) for own in rows]
        # R² needs two labels.
        scores = [
            r2_score(y[c > 0], z[c > 0], sample_weight=c[c > 0])
            for y, z, c in tasks
            if np.count_nonzero(c) > 1
        ]
        return float(np.mean(scores)) if scores else np.nan


class MultiTaskClassifier(ClassifierMixin, _Estimator):
    """Linear classification of several labels under one regularizer.

    `y (n, n_labels)` holds 0/1, ±1 or booleans, and NaN for a missing label. A vector `y` may hold
    any classes; with more than two, each is a task against the rest. The arguments are those of
    `MultiTaskRegressor`, and the loss is `"logistic"` or `"hinge"`.

    Attributes:
        classes_: The classes of a vector `y`, or the positions of the labels. The other attributes
            are those of `MultiTaskRegressor`.

    Examples:
        >>> import numpy as np, torchmtl as mtl
        >>> from torchmtl.sklearn import MultiTaskClassifier
        >>> X = np.random.default_rng(0).normal(size=(50, 4))
        >>> MultiTaskClassifier(mtl.L21(0.1)).fit(X, X[:, :2] > 0).predict([[2, -2, 0, 0]])
        array([[ True, False]])
    """

    def __init__(
        self,
        regularizer: Regularizer | Literal["default"] | None = "default",
        *,
        loss: str | Loss = "logistic",
        reduction: str = "task_mean",
        bias: bool = True,
        method: str | Method = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            regularizer,
            loss=loss,
            reduction=reduction,
            bias=bias,
            method=method,
            tol=tol,
            max_iter=max_iter,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> Self:
        """Solve for a matrix of labels, a vector of classes, or two classes with task ids."""
        if not isinstance(resolve_loss(self.loss), BinaryLoss):
            raise ValueError(f"loss is {self.loss!r}; give 'logistic' or 'hinge'.")
        names, y = column_names(y), self._read_targets(y, None)
        multilabel = y.ndim == 2 and y.shape[1] > 1
        if multilabel:
            y = y.astype(float) if y.dtype == object else y
            targets, classes = y, np.arange(y.shape[1])
            outcomes = np.array([-1 if (y < 0).any() else 0, 1], dtype=y.dtype)
        else:
            targets, classes = _against_the_rest(y.ravel())
            outcomes = classes
            if len(classes) > 2:
                names = tuple(classes.tolist())
                if task is not None:
                    raise ValueError(f"y has {len(classes)} classes; with task, give two.")
        self._solve(X, targets, sample_weight, task, names)
        self.classes_, self._outcomes, self._multilabel = classes, outcomes, multilabel
        return self

    def decision_function(self, X: Any, task: Any = None) -> np.ndarray:
        """The scores: `(n,)` for two classes, else one column for each label or class."""
        return self._scores(X, task)

    def predict(self, X: Any, task: Any = None) -> np.ndarray:
        """The labels or the classes, coded as they were in `y`."""
        scores = self._scores(X, task)
        one_of_many = scores.ndim == 2 and not self._multilabel
        return self._outcomes[scores.argmax(1) if one_of_many else (scores > 0).astype(int)]

    @available_if(lambda self: isinstance(resolve_loss(self.loss), Logistic))
    def predict_proba(self, X: Any, task: Any = None) -> np.ndarray:
        """Under the logistic loss, the probability of each label, or of each class."""
        scores = self._scores(X, task)
        if self._multilabel:
            return expit(scores)
        return softmax(log_expit(np.c_[-scores, scores] if scores.ndim == 1 else scores), 1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> float:
        """The share of the labelled rows in which every label that is there is predicted right."""
        targets = self._read_targets(y, None)
        predicted, truth, weights = _align(self.predict(X, task), targets, sample_weight)
        right = ((predicted == truth) | (weights == 0)).all(1)
        return float(np.average(right, weights=weights.max(1)))


def _is_missing(y: np.ndarray) -> np.ndarray:
    return y != y  # Only NaN differs from itself, and strings have no isnan.


def _against_the_rest(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is of each class (of the second, if there are two), and the classes."""
    missing = _is_missing(y)
    check_classification_targets(y[~missing])
    classes = np.unique(y[~missing])
    if len(classes) < 2:
        raise ValueError(f"y has {len(classes)} class; give rows of at least two classes.")
    targets = np.where(missing[:, None], np.nan, y[:, None] == classes)
    return targets[:, 1] if len(classes) == 2 else targets, classes


def _align(predicted: np.ndarray, y: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, ...]:
    """Predictions, labels and weights as matrices, with a weight of 0 for a missing label."""
    predicted, y = (values.reshape(len(values), -1) for values in (predicted, y))
    if predicted.shape != y.shape:
        raise ValueError(f"y has the shape {y.shape}, but the predictions have {predicted.shape}.")
    weights = 1.0 if sample_weight is None else np.asarray(sample_weight).reshape(len(y), -1)
    return predicted, y, weights * ~_is_missing(y)
