"""The estimator for labels and classes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d
from typing_extensions import Self

from torchmtl._frames import check_order, column_names, columns_in_order
from torchmtl.data import as_tensor
from torchmtl.losses import BinaryLoss, CrossEntropy, Logistic, Loss, Probabilistic, resolve_loss
from torchmtl.sklearn._base import Estimator


@dataclass(eq=False, repr=False)
class MultiTaskClassifier(ClassifierMixin, Estimator):
    """Linear classification of several labels under one regularizer.

    `y (n, n_labels)` holds 0/1, ±1, booleans or probabilities, and NaN for a missing label. A
    vector `y` may hold any classes. With more than two, each is a task against the rest, unless the
    loss is `"cross_entropy"`. The arguments are those of `MultiTaskRegressor`, and the loss is
    `"logistic"`, `"hinge"` or `"cross_entropy"`. A loss's weights are in the order of `classes_`.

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

    loss: str | Loss = field(default="logistic", kw_only=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        several = not isinstance(self._object("loss"), CrossEntropy)
        tags.classifier_tags.multi_label = tags.target_tags.multi_output = several
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> Self:
        """Solve for a matrix of labels, or for a vector of classes, with or without task ids."""
        loss, names, y = resolve_loss(self.loss), column_names(y), self._read_targets(y, None)
        multilabel = y.ndim == 2 and y.shape[1] > 1
        if not isinstance(loss, BinaryLoss if multilabel else BinaryLoss | CrossEntropy):
            raise ValueError(
                f"loss is {self.loss!r}; give 'logistic' or 'hinge', or for a vector of classes "
                "'cross_entropy'."
            )
        if multilabel:
            y = y if y.dtype.kind in "biuf" else as_tensor(y, "y").numpy()
            sample_weight = columns_in_order(sample_weight, names, "sample_weight")
            targets = np.where(self._weights(y, sample_weight) > 0, y, np.nan)
            classes = np.arange(y.shape[1])
            outcomes = np.array([-1 if (targets < 0).any() else 0, 1], dtype=y.dtype)
        else:
            if y.ndim == 2 and isinstance(loss, CrossEntropy):
                y = column_or_1d(y, warn=True)
            # A vector against the rest may have a weight for each row and class.
            for_rows = sample_weight if np.asarray(sample_weight).ndim < 2 else None
            targets, classes = _class_ids(y.ravel(), self._weights(y.ravel(), for_rows) > 0)
            outcomes = classes
            if isinstance(loss, CrossEntropy):
                check_order(loss, classes.tolist())
                loss = _with_classes(loss, len(classes))
            elif len(classes) > 2:
                if task is not None:
                    raise ValueError(f"y has {len(classes)} classes; with task, give two.")
                ids, names = targets[:, None], tuple(classes.tolist())
                targets = np.where(np.isnan(ids), np.nan, ids == np.arange(len(classes)))
        self._solve(X, targets, sample_weight, task, names, loss=loss, ignore_index=None)
        self.classes_, self._outcomes, self._multilabel = classes, outcomes, multilabel
        if self._is_softmax():  # It leaves a common shift free, which scikit-learn sets to 0.
            bias = self.solution_.bias.view(-1, len(classes))
            self.solution_ = replace(self.solution_, bias=(bias - bias.mean(1, True)).flatten())
            self.intercept_ = self.solution_.bias.cpu().numpy()
        return self

    def decision_function(self, X: Any, task: Any = None) -> np.ndarray:
        """The scores: `(n,)` for two classes, else one column for each label or class."""
        scores = self._scores(X, task)
        if not self._is_softmax():
            return scores
        if scores.shape[1] != len(self.classes_):
            raise ValueError("The classifier was fitted with task; give each row's task.")
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any, task: Any = None) -> np.ndarray:
        """The labels or the classes, coded as they were in `y`."""
        scores = self.decision_function(X, task)
        one_of_many = scores.ndim == 2 and not self._multilabel
        return self._outcomes[scores.argmax(1) if one_of_many else (scores > 0).astype(int)]

    @available_if(lambda self: isinstance(resolve_loss(self.loss), Probabilistic))
    def predict_proba(self, X: Any, task: Any = None) -> np.ndarray:
        """The probability of each label, or of each class. The hinge loss gives none."""
        scores = self.decision_function(X, task)
        if self._multilabel:
            return expit(scores)
        if scores.ndim == 2 and self._is_softmax():
            return softmax(scores, 1)
        return softmax(log_expit(np.c_[-scores, scores] if scores.ndim == 1 else scores), 1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, task: Any = None) -> float:
        """The share of the labelled rows in which every label that is there is predicted right."""
        predicted, truth, weights = self._align(self.predict(X, task), y, sample_weight, None)
        if self._multilabel:
            truth = np.where(weights > 0, truth, np.nan).astype(float)
            Logistic().check(torch.from_numpy(truth), "y")
            predicted, truth = predicted > 0, truth > 0.5
        right = ((predicted == truth) | (weights == 0)).all(1)
        return float(np.average(right, weights=weights.max(1)))

    def _is_softmax(self) -> bool:
        return self.solution_.widths[0] > 1


def _class_ids(y: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's position among the classes, NaN where it does not count, and the classes."""
    check_classification_targets(y[counts])
    classes, positions = np.unique(y[counts], return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"y has {len(classes)} class; give rows of at least two classes.")
    ids = np.full(len(y), np.nan)
    ids[counts] = positions
    return ids, classes


def _with_classes(loss: CrossEntropy, count: int) -> CrossEntropy:
    if loss.n_classes not in (None, count):
        raise ValueError(f"loss is {loss!r}, but y has {count} classes.")
    return loss if loss.n_classes else replace(loss, n_classes=count)
