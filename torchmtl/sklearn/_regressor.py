"""The estimator for real targets and counts."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from typing_extensions import Self

from torchmtl._frames import column_names
from torchmtl.losses import Poisson
from torchmtl.sklearn._base import FLOATS, Estimator


class MultiTaskRegressor(RegressorMixin, Estimator):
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self._object("loss"), Poisson)
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> Self:
        """Solve for `y (n, n_tasks)`, or for `y (n,)` with each row's `task`."""
        targets = self._read_targets(y, FLOATS)
        return self._solve(X, targets, sample_weight, task, column_names(y))

    def predict(self, X: Any, task: Any = None) -> np.ndarray:
        """The expected targets: the scores, or their exponential under the Poisson loss."""
        scores = self._scores(X, task)
        return np.exp(scores) if isinstance(self._object("loss"), Poisson) else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> float:
        """The mean over the tasks of R², each on the labels that it has."""
        predicted, truth, weights = self._align(self.predict(X, task), y, sample_weight, FLOATS)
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
