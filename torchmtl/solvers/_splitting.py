"""Consensus ADMM in Douglas–Rachford form, with one copy of a part for each term of the penalty."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchmtl._algorithms import Anderson
from torchmtl._numerics import divide_or_zero
from torchmtl.regularizers import FreeSpace, ask, last_result
from torchmtl.solvers._curvature import Curvature, OffsetCurvature
from torchmtl.solvers._objective import Penalty, stack
from torchmtl.solvers._problem import Problem

# An unpenalised feature's prox is the identity, so its step is longer by this factor.
FREE_STEP = 1e4
# Over-relaxation: 1 is the textbook method, and 2 is where its guarantee ends.
RELAXATION = 1.7
# In one change, a feature's step moves by at most this factor. In all, it stays in this range.
LARGEST_CHANGE = 10.0
STEP_RANGE = (1e-3, 1e12)
# A column with a large mean may stand in for the bias with a tiny weight, which needs tiny steps.
STEP_RANGE_WITH_OFFSET = (1e-9, 1e12)
# The gain on a step's changes falls when they reverse, and rises back to 1 while they do not.
# Without that, the steps of a linear program oscillate for ever.
GAIN_DOWN, GAIN_UP = 0.5, 1.2

Extra = TypeVar("Extra")


def imbalance(primal: Tensor, dual: Tensor) -> Tensor:
    """About the root of `dual / primal`, for squared sizes; 1 where both are 0."""
    share = LARGEST_CHANGE**-2
    return (dual.add(primal, alpha=share) / primal.add(dual, alpha=share)).nan_to_num_(1).sqrt_()


def corrected_duals(
    problem: Problem, curvature: Curvature, derivatives: Tensor, subgradients: Tensor
) -> Tensor:
    """Large column means magnify any error in the derivatives' sum. The subgradients correct it."""
    term = problem.term
    if not isinstance(curvature, OffsetCurvature) or term.loss.quadratic:
        return derivatives
    derivatives, wanted = term.loss.clip(derivatives), subgradients[problem.penalty.spans[0]].sum(0)
    excess = curvature.derivative_sums(term.gradient(derivatives)[0] + wanted)
    weights = term.loss.barrier_weights(derivatives)
    weights = torch.ones_like(derivatives) if weights is None else weights.clamp_min(0)
    shift = divide_or_zero(excess, term.design.output_sums(term.loss.weights * weights))
    return derivatives - weights * term.design.per_tile(shift)


class Consensus:
    """Steps for the copies, and the quadratic coupling between them and the weight.

    Copies are stacked as `(n_terms, n_outputs, n_features)`. Term a has the step
    `shape[a] / rho[a]`, which is one for each feature where its prox allows that.

    Attributes:
        steps: `(n_terms, 1, n_features)`.
        shift: `(n_features,)`; the coupling adds ½·shift·(W − target)² to the loss.
    """

    def __init__(
        self, penalty: Penalty, scales: Tensor, null_space: FreeSpace, offset: bool = False
    ) -> None:
        self._penalty, self._range = penalty, STEP_RANGE_WITH_OFFSET if offset else STEP_RANGE
        desired = 1 / scales
        for block in null_space.blocks:
            if block.is_whole:
                desired = torch.where(block.features, FREE_STEP * desired, desired)
        # Without a penalty each step is exact, and over-relaxation would only overshoot it.
        self.relaxation = 1.0 if penalty.vanishes else RELAXATION
        self._shapes = [ask.feature_steps(term, desired) for term in penalty.terms]
        self._first_shapes = self._shapes
        self._gains = [torch.ones_like(shape) for shape in self._shapes]
        self._last_changes = [torch.zeros_like(shape) for shape in self._shapes]
        self.set_rho([1.0] * len(penalty.terms))

    @classmethod
    def of(cls, problem: Problem, curvature: Curvature) -> "Consensus":
        offset = isinstance(curvature, OffsetCurvature)
        return cls(problem.penalty, curvature.scales, problem.certifier.null_space, offset)

    def step(
        self, point: Tensor, copies: Tensor, solve: Callable[[Tensor], tuple[Tensor, Extra]]
    ) -> tuple[Tensor, Extra]:
        """One iteration from a point with `copies = prox(point)`: its change before relaxation.

        `solve(target)` gives the weight that minimises the loss, or a model of it, plus
        ½·shift·(W − target)², and whatever else the caller wants handed back.
        """
        part_targets, target = self._targets(point.lerp(copies, 2.0))
        weight, extra = solve(target)
        return self._project(part_targets, target, weight) - copies, extra

    def set_rho(self, rho: Sequence[float]) -> None:
        self.rho = list(rho)
        steps = [shape / own for shape, own in zip(self._shapes, rho, strict=True)]
        self._proxes = [
            ask.prox_at(t, own) for t, own in zip(self._penalty.terms, steps, strict=True)
        ]
        size = max(step.numel() for step in steps)
        self.steps = stack([step.expand(1, size) for step in steps])
        if len(self.steps) == 1:
            self.shift = 1 / self.steps[0, 0]
            return
        spans = self._penalty.spans
        self._part_steps = torch.stack([1 / (1 / self.steps[span]).sum(0) for span in spans])
        self._shares = self.copies(self._part_steps) / self.steps
        self.shift = 1 / self._part_steps.sum(0)[0]

    def adapt_steps(self, copies: Tensor, subgradients: Tensor, power: float = 1.0) -> None:
        """Change each step so that these moves of a copy and of its subgradient would weigh alike.

        Where the copy does not move, as at an exact zero, the step shrinks and the coupling becomes
        a constraint. Where the subgradient does not move, the step grows and the coupling fades.
        """
        steps = self.steps[:, 0]
        primal, dual = copies.square().sum(1) / steps, subgradients.square().sum(1) * steps
        shapes = []
        for index, (term, shape) in enumerate(zip(self._penalty.terms, self._shapes, strict=True)):
            # Features that share a step go by the largest move among them.
            sizes = (
                -ask.feature_steps(term, -size) if shape.ndim else size.sum()
                for size in (primal[index], dual[index])
            )
            change = imbalance(*sizes).log_()
            gain = self._gains[index]
            turned = change * self._last_changes[index] < 0
            gain = torch.where(turned, GAIN_DOWN * gain, (GAIN_UP * gain).clamp_max(1))
            self._gains[index], self._last_changes[index] = gain, change
            first = self._first_shapes[index]
            shape = shape * (-power * gain * change).exp_()
            shape = shape.clamp(first * self._range[0], first * self._range[1])
            shapes.append(ask.feature_steps(term, shape) if shape.ndim else shape)
        self._shapes = shapes
        self.set_rho(self.rho)

    def copies(self, parts: Tensor) -> Tensor:
        """Each term's own copy of its part."""
        if self._penalty.closed_form:
            return parts
        groups = self._penalty.groups
        return torch.stack([parts[index] for index, group in enumerate(groups) for _ in group])

    def split_gradient(self, gradient: Tensor) -> Tensor:
        """A guess at the subgradients: the terms of each part share the negative gradient alike."""
        return stack([gradient / -len(group) for group in self._penalty.groups for _ in group])

    def parts(self, copies: Tensor) -> Tensor:
        """Each part from the copy of its last term, which is the one with exact zeros."""
        if self._penalty.closed_form:
            return copies
        pairs = zip(self._penalty.groups, self._penalty.spans, strict=True)
        last = stack([last_result(group, copies[span].unbind()) for group, span in pairs])
        return self._penalty.make_feasible(last)

    def corrected_parts(self, copies: Tensor, curvature: Curvature, weight: Tensor) -> Tensor:
        """`parts`, moved to meet the linear solve's weight along the large means of the columns.

        Entries are scaled, which keeps zeros. A part with an exact rank or exact ties stays.
        """
        parts = self.parts(copies)
        if not isinstance(curvature, OffsetCurvature):
            return parts
        rigid = [bool(ask.structure(group[-1]) - {"groups"}) for group in self._penalty.groups]
        sizes = stack([part.square() * (not own) for part, own in zip(parts, rigid, strict=True)])
        return self._penalty.make_feasible(
            parts + curvature.steps_along_means(weight - parts.sum(0), sizes)
        )

    def prox(self, copies: Tensor) -> Tensor:
        return stack([prox(copies[index]) for index, prox in enumerate(self._proxes)])

    def _targets(self, copies: Tensor) -> tuple[Tensor, Tensor]:
        """Each part as the weighted mean of its copies, and the weight as the sum of those."""
        if len(self._proxes) == 1:
            return copies, copies[0]
        if not self._penalty.closed_form:
            weighted = copies * self._shares
            copies = stack([weighted[span].sum(0) for span in self._penalty.spans])
        return copies, copies.sum(0)

    def _project(self, part_targets: Tensor, target: Tensor, weight: Tensor) -> Tensor:
        """The copies nearest to their targets whose parts add up to `weight`."""
        if len(self._proxes) == 1:
            return weight  # It broadcasts to one copy.
        return self.copies(part_targets.addcmul(self._part_steps, (weight - target) * self.shift))

    def sizes(self, copies: Tensor, subgradients: Tensor) -> Tensor:
        """`(2, n_terms)` norms in the terms' metrics. Their ratio says how far off rho is."""
        primal = (copies.square().sum(1, keepdim=True) / self.steps).sum((1, 2))
        dual = (subgradients.square().sum(1, keepdim=True) * self.steps).sum((1, 2))
        return torch.stack([primal, dual]).sqrt()


class ModelADMM:
    """The iteration for a quadratic model plus the penalty, whatever solves the model's system.

    Attributes:
        point: ADMM's variable: the copies plus their subgradients, scaled by the steps.
        copies: Its prox.
    """

    def __init__(self, consensus: Consensus, copies: Tensor, subgradients: Tensor) -> None:
        self._consensus = consensus
        self.move_to(copies.addcmul(consensus.steps, subgradients))

    @property
    def subgradients(self) -> Tensor:
        return (self.point - self.copies) / self._consensus.steps

    def move_to(self, point: Tensor) -> None:
        self.point, self.copies = point, self._consensus.prox(point)

    def run(
        self,
        solve: Callable[[Tensor], tuple[Tensor, Extra]],
        count: int,
        anderson: Anderson | None = None,
    ) -> tuple[Tensor, Tensor, Extra]:
        """Iterate, and return the last iteration's next point, its residual and `solve`'s extra.

        The caller moves to that point or elsewhere, once it has checked the present one.
        """
        while True:
            residual, extra = self._consensus.step(self.point, self.copies, solve)
            image = self.point.add(residual, alpha=self._consensus.relaxation)
            if (count := count - 1) <= 0:
                return image, residual, extra
            self.move_to(image if anderson is None else anderson.advance(image))
