"""An approximate Hessian: the Kronecker product of a matrix over the outputs and one covariance.

Output k's Hessian is Σ_i h_ik·x_i·x_iᵀ. It is modelled as Σ_i h_ik times the covariance of all
rows, about their mean under h_k, which the bias takes up. Each output needs its own mean, because a
class's rows lie far from the others', in what would be the direction of most curvature.

A softmax does not change when one vector is added to the weights of all its classes. The model is
flat in that direction too, or it would hold back the penalty, which alone decides there.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmtl._algorithms import Partition
from torchmtl._numerics import eigh_psd, svd
from torchmtl.solvers._quasi_newton._moments import Moments

# Each output's own covariance differs from the shared one, whose eigenvalues get this power.
SHRINKAGE = 0.75
# This share of the confusion is spread evenly over the classes, since a sample misses some.
EVEN_CONFUSION = 0.1


class Basis:
    """Coordinates of a weight's rows in which the metric is I and the covariance is diagonal.

    Attributes:
        metric: The diagonal metric of the prox.
        values: The covariance's diagonal in these coordinates.
    """

    def __init__(
        self, covariance: Tensor | None, variances: Tensor, metric: Tensor, n_rows: float
    ) -> None:
        """A covariance of None stands for the diagonal matrix of the variances."""
        self.metric, self.values, root = metric, variances / metric, metric.sqrt()
        self._steps, self._gradients = root, root.reciprocal()
        self._back = self._gradients
        if covariance is None:
            return
        unit = variances.sqrt()
        values, vectors = eigh_psd(covariance / unit / unit[:, None])
        eps = torch.finfo(values.dtype).eps
        mean = values.mean().clamp_min(eps)
        # A sample says nothing of eigenvalues below this share of their mean.
        noise = 0.1 * min(len(values) / n_rows, 1.0) ** 2
        values = values.maximum((noise * mean).add_(values[-1], alpha=eps**0.75)) ** SHRINKAGE
        values *= mean / values.mean()
        # The metric may be far from the variances. The SVD of a factor then resolves a range of
        # values that the eigenvalues of its square would not.
        vectors, singular, _ = svd((unit / root)[:, None] * vectors * values.sqrt())
        self.values = singular.square()
        self._steps, self._gradients = vectors * root[:, None], vectors / root[:, None]
        # Each ADMM iteration uses these two, and a transposed view is slower.
        self._steps, self._back = self._steps.contiguous(), self._gradients.T.contiguous()

    def of_step(self, step: Tensor) -> Tensor:
        return _times(step, self._steps)

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return _times(gradient, self._gradients)

    def add_step(self, weight: Tensor, coordinates: Tensor) -> Tensor:
        return (weight.addmm if self._back.ndim == 2 else weight.addcmul)(coordinates, self._back)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


class SharedHessian:
    """The Hessian at one point, in coordinates of shape `(n_outputs, n_features + 1)`.

    The last column is the change of each output's score at its own mean. With a confusion matrix
    each task's rows are along its eigenvectors, and the Hessian is `diagonal`. Without one, a
    softmax's is diag(d) − d·dᵀ/Σd for each column d of `diagonal`.
    """

    def __init__(self, moments: Moments, basis: Basis, tasks: Partition) -> None:
        self.basis, self._members, self._means = basis, tasks.members, moments.means
        self._axes: Tensor | None = None
        totals = moments.totals
        if (members := tasks.members) is not None:
            # A rare class's curvature comes from few rows, and its peaks lie far above its average.
            average = (members @ totals / members.sum(1)) @ members
            totals = (totals * average).sqrt_().where(average > 0, totals)
            weighted = members * totals
            self._shares = weighted / weighted.sum(1, keepdim=True)
            if moments.confusion is not None:
                # Over the classes the Hessian is the confusion's Laplacian, scaled to `totals`.
                even = self._shares.T @ weighted
                links = (moments.confusion * even.sign()).fill_diagonal_(0)
                gain = (totals / links.sum(1).maximum(EVEN_CONFUSION * totals)).sqrt_()
                links = (links * gain).mul_(gain[:, None]).lerp_(even, EVEN_CONFUSION)
                laplacian = links.sum(1).where(average > 0, totals).diag().sub_(links)
                values, self._axes = tasks.eigh(laplacian)
                totals = values.maximum(1e-4 * totals)
        self.diagonal = totals[:, None] * pad(basis.values, (0, 1), value=1.0)
        # These scale a step and a gradient to the Hessian's norm and to its dual norm.
        self.roots = torch.stack([self.diagonal.sqrt(), self.diagonal.rsqrt()])

    def add_on_axes(self, base: Tensor, by_output: Tensor, alpha: float, out: Tensor) -> None:
        if self._axes is None:
            torch.add(base, by_output, alpha=alpha, out=out)
        else:
            torch.addmm(base, self._axes.T, by_output, alpha=alpha, out=out)

    def by_output(self, on_axes: Tensor) -> Tensor:
        return on_axes if self._axes is None else self._axes @ on_axes

    def pack(self, rows: Tensor, at_mean: Tensor) -> Tensor:
        packed = torch.cat([rows, at_mean[:, None]], 1)
        return packed if self._axes is None else self._axes.T @ packed

    def centered(self, step: Tensor) -> Tensor:
        """A weight's step without its part in the flat directions."""
        if self._members is None:
            return step
        return step.addmm(self._members.T, self._shares @ step, alpha=-1)

    def of_step(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """A weight's step in the basis, and the change that it makes to the scores at the means."""
        step = self.centered(step)
        return self.basis.of_step(step), (step * self._means).sum(1)

    def of_gradient(self, gradient: Tensor, bias_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """A gradient's coordinates, and the gradient in the weight once the bias is optimal."""
        gradient, bias_gradient = gradient.to(self.diagonal), bias_gradient.to(self.diagonal)
        reduced = gradient.addcmul(bias_gradient[:, None], self._means, value=-1)
        if self._members is not None:
            reduced.addmm_(self._shares.T, self._members @ reduced, alpha=-1)
        return self.pack(self.basis.of_gradient(reduced), bias_gradient), reduced

    def resolvent(self, diagonal: Tensor, shift: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse of a multiple of the Hessian plus a shift, by Sherman–Morrison."""
        inverse, members = (diagonal + shift).reciprocal_(), self._members
        if members is None or self._axes is not None:
            return inverse.mul
        ratios = diagonal * inverse
        gains = (members @ ratios).mul_(shift).reciprocal_().nan_to_num_(0, 0, 0)
        return lambda r: (r * inverse).addcmul_(
            ratios, members.T @ (members @ (ratios * r) * gains)
        )
