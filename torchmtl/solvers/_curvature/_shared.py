"""One matrix for the curvature of many outputs.

Output k's Hessian is Σ_i h_ik·x_i·x_iᵀ. About the mean of its own rows under h, which the bias
takes up, it is modelled as `totals_k` times one covariance that all outputs share. Those means
matter: a class's rows lie far from the others', in what would be its stiffest direction.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl._numerics import eigh_psd, kernel_device
from torchmtl.solvers._curvature._classes import ClassAxes, Classes
from torchmtl.solvers._curvature._forms import feature_scales
from torchmtl.solvers._curvature._moments import Moments

# Each output's own covariance differs from the shared one, so that is trusted to this power only.
TRUST = 0.75
# Where the steps' metric is within this factor of the features' own, one decomposition serves both.
ALIKE = 30.0


def spread_scales(spread: Tensor) -> Tensor:
    """A positive size for each feature. One that is only rounding dust gets a typical size."""
    variances = (spread.diagonal() if spread.ndim == 2 else spread).clamp_min(0)
    scales = feature_scales(variances)
    typical = scales.median()
    return torch.where(scales > typical * torch.finfo(scales.dtype).eps ** 2, scales, typical)


class SharedBasis:
    """Coordinates in which both the shared covariance and the steps' metric are diagonal.

    Attributes:
        metric: `(n_features,)`. It becomes the identity.
        values: The covariance becomes this diagonal.
    """

    def __init__(self, spread: Tensor, metric: Tensor, noise: float) -> None:
        self.metric, scales = metric, spread_scales(spread)
        root = metric.sqrt()
        if spread.ndim == 1:
            self.values, self._steps, self._gradients = scales / metric, root, 1 / root
            self._back = self._gradients
            return
        ratio = metric / scales
        alike = bool(ratio.amax() <= ALIKE * ratio.amin())
        unit = root if alike else scales.sqrt()
        values, vectors = eigh_psd(spread / unit / unit[:, None])
        mean = values.mean().clamp_min(torch.finfo(values.dtype).eps)
        floor = values[-1] * torch.finfo(values.dtype).eps ** 0.75 + noise * mean
        values = values.clamp_min(floor) ** TRUST
        values = values * (mean / values.mean())
        if not alike:
            # The SVD of a factor resolves a range of values that its square's eigh would not.
            factor = (unit / root)[:, None] * vectors * values.sqrt()
            vectors, singular, _ = torch.linalg.svd(factor.to(kernel_device(factor.device)))
            vectors, values = vectors.to(factor.device), singular.square().to(factor.device)
        self.values = values
        self._steps, self._gradients = vectors * root[:, None], vectors / root[:, None]
        # The splitting uses these two at each iteration, and a transposed view is slower.
        self._steps, self._back = self._steps.contiguous(), self._gradients.T.contiguous()

    def of_step(self, step: Tensor) -> Tensor:
        return _times(step, self._steps)

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return _times(gradient, self._gradients)

    def to_step(self, coordinates: Tensor) -> Tensor:
        return _times(coordinates, self._back)

    def to_gradient(self, coordinates: Tensor) -> Tensor:
        return _times(coordinates, self._steps.t())


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


class SharedCurvature:
    """The model's Hessian, which is `diagonal` in coordinates `(n_outputs, n_features + 1)`.

    The last coordinate is the change of an output's score at its own mean. The rows are along
    `axes`, which for a softmax may mix its classes.
    """

    def __init__(self, moments: Moments, basis: SharedBasis, classes: Classes) -> None:
        self.basis, self.totals, self.means = basis, moments.totals, moments.means
        self.axes: Classes | ClassAxes = classes
        if moments.confusion is not None:
            self.axes = ClassAxes(moments.confusion, moments.totals)
            self.totals = self.axes.totals
        self.diagonal = self.totals[:, None] * pad(basis.values, (0, 1), value=1.0)

    def of_step(self, weight: Tensor, bias: Tensor) -> Tensor:
        at_mean = bias + (weight * self.means).sum(-1)
        return self.axes.turn(torch.cat([self.basis.of_step(weight), at_mean[..., None]], -1))

    def of_gradient(self, weight: Tensor, bias: Tensor) -> Tensor:
        weight = self.basis.of_gradient(self.reduce(weight, bias))
        return self.axes.turn(torch.cat([weight, bias[..., None]], -1))

    def to_step(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = self.axes.back(coordinates)
        weight = self.basis.to_step(coordinates[..., :-1])
        return weight, self.bias_step(weight, coordinates[..., -1])

    def to_gradient(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = self.axes.back(coordinates)
        bias = coordinates[..., -1]
        return self.reduce(self.basis.to_gradient(coordinates[..., :-1]), -bias), bias

    def reduce(self, gradient: Tensor, bias_gradient: Tensor) -> Tensor:
        """The gradient in the weight once the bias follows it."""
        return gradient.addcmul(bias_gradient[..., None], self.means, value=-1)

    def bias_step(self, weight_step: Tensor, at_mean: Tensor) -> Tensor:
        return at_mean - (weight_step * self.means).sum(-1)

    def reach(self, coordinates: Tensor) -> Tensor:
        """For each output, the standard deviation of the change of its scores under a step."""
        return (self.axes.back(coordinates)[:, :-1].square() @ self.basis.values).sqrt()
