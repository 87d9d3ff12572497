"""What a loss can do beyond its value, its derivative and its conjugate.

A class opts into an ability by naming it among its bases. Each is a kind of `Loss`, and they
combine freely. An elementwise loss needs none for a right answer: they make solves faster and
warnings sharper. A derivative here leaves out its label's weight.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchmtl.losses._base import Loss
from torchmtl.losses._labels import Labels


class BoundedCurvature(Loss):
    """The second derivative has a bound, so a method can take steps of a fixed size.

    Attributes:
        max_curvature: That bound.

    Examples:
        >>> import torchmtl as mtl
        >>> mtl.losses.Logistic().max_curvature
        0.25
    """

    max_curvature: ClassVar[float]

    def damping(self, z: Tensor, y: Tensor) -> Tensor | None:
        """Curvature that a Newton step may borrow where the loss has none."""
        return None


class FitsConstant(Loss):
    """The best model without features has a closed form, which spares a bisection.

    Examples:
        >>> import torchmtl as mtl
        >>> isinstance(mtl.losses.Poisson(), mtl.losses.FitsConstant)
        True
    """

    @abstractmethod
    def best_constant(self, labels: Labels) -> Tensor:
        """The one score that fits each task best; finite even where the best is at infinity."""


class OfResidualNorm(FitsConstant):
    """A task's loss is half the weighted ‖z − y‖² if it is smooth, and otherwise that norm itself.

    Many rows can then be replaced by as few as there are features.

    Examples:
        >>> import torchmtl as mtl
        >>> isinstance(mtl.losses.Huber(), mtl.losses.OfResidualNorm)
        False
    """

    def best_constant(self, labels: Labels) -> Tensor:
        return labels.task_means(labels.y)


class LeastAtInfinity(Loss):
    """Some labels leave the loss without a minimum. A solve then stops at rounding, and warns.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.Hinge().margins(torch.tensor([2.0]), torch.tensor([-1.0]))
        tensor([-2.])
    """

    @abstractmethod
    def one_kind(self, labels: Labels) -> Tensor:
        """For each task, whether its labels are all one class."""

    def margins(self, z: Tensor, y: Tensor) -> Tensor | None:
        """A number that is positive where scaling up the scores takes the loss to its infimum."""
        return None


class Probabilistic(Loss):
    """The scores are logits: their sigmoid, or their softmax over classes, is a probability.

    Examples:
        >>> import torchmtl as mtl
        >>> isinstance(mtl.losses.Hinge(), mtl.losses.Probabilistic)
        False
    """


class CouplesScores(Loss):
    """A label has one score for each class, on a last axis, and their Hessian is diag(p) − ppᵀ.

    Attributes:
        n_classes: The number of scores for a label; None until the data have told it.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.losses.CrossEntropy().coupling(torch.tensor([-0.25, 0.25]), torch.tensor(0))
        tensor([0.7500, 0.2500])
    """

    multiclass: ClassVar[bool] = True
    n_classes: int | None

    @abstractmethod
    def coupling(self, u: Tensor, y: Tensor) -> Tensor:
        """The p at which the derivatives are `u`."""

    @abstractmethod
    def clip_slopes(self, u: Tensor, labels: Labels) -> Tensor:
        """Move derivatives into the conjugate's domain."""


class PoolsLabels(Loss):
    """A task's loss is `pool` of its labels' sum, so each derivative depends on all of them.

    Attributes:
        degree: `pool(k·s)` is `k**degree · pool(s)`.

    Examples:
        >>> import torchmtl as mtl
        >>> mtl.losses.Calibrated().degree
        0.5
    """

    degree: ClassVar[float]

    @abstractmethod
    def task_slopes(self, z: Tensor, labels: Labels) -> Tensor:
        """The derivatives of the pooled loss."""

    @abstractmethod
    def task_prox(self, z: Tensor, labels: Labels, step: Tensor) -> Tensor:
        """The prox of the pooled loss, in the metric of the labels' weights."""

    @abstractmethod
    def clip_slopes(self, u: Tensor, labels: Labels) -> Tensor:
        """Move derivatives into the conjugate's domain."""


class Folded(NamedTuple):
    """A weighted loss as `factor · loss.value(z, y)`. A factor of None is 1."""

    loss: Loss
    y: Tensor
    factor: Tensor | None


class FoldsWeights(Loss):
    """The loss weighs its labels, and is a plainer loss once those weights are taken out.

    They multiply a label's term, and leave the reduction's divisor as it is.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> y = torch.tensor([-1.0, 1.0])
        >>> plain, y, factor = mtl.losses.Logistic(pos_weight=3).fold(y, None, y)
        >>> plain, factor
        (Logistic(), tensor([1., 3.]))
    """

    @property
    def n_task_weights(self) -> int | None:
        """How many tasks it has weights for; None if it treats all alike."""
        return None

    @abstractmethod
    def fold(self, y: Tensor, task: Tensor | None, like: Tensor) -> Folded:
        """Take the weights out: the plain loss, its labels, and the factor on each, or None.

        Args:
            y: Encoded labels.
            task: Each label's position among the tasks that have this loss, in a shape that
                broadcasts to `y`. With None, the tasks lie along the last axis.
            like: A tensor of the dtype and the device to compute in.
        """

    def fastest_for(self, labels: Labels) -> Loss:
        """A loss that is equal to this folded one on these labels, on all ranks."""
        return self
