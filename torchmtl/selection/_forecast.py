"""Where a solve along a grid starts: at a guess from the solutions before it and beside it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchmtl._numerics import divide_or_zero, invert_psd, precise_dtype
from torchmtl.solvers import Solution

# A correction is fitted to so many solutions, if there are enough features to fit it on.
HISTORY, FEWEST_FEATURES, RIDGE = 4, 40, 1e-5


class MeanPath:
    """The mean of the folds' paths so far. A point is the parts, with the bias beside them."""

    def __init__(self) -> None:
        self.points: list[Tensor] = []
        self._count = 0

    def add(self, solutions: Sequence[Solution]) -> None:
        self._count += 1
        points = [_point(solution) for solution in solutions]
        for mean, point in zip(self.points, points, strict=False):
            mean.lerp_(point, 1 / self._count)
        self.points = self.points or points

    def solution(self, index: int, like: Solution) -> Solution:
        """The mean at one place of the grid, in a solution with the same parts."""
        return _at(self.points[index], like)


def forecast(
    earlier: Sequence[Solution], strengths: Sequence[float], guide: MeanPath | None
) -> Solution | None:
    """A guess of the next solution on a grid of multiples; None if the last one is as good.

    The path of a norm is about linear in the strength. With a guide, that holds better for this
    fold's distance from the guide. What the same rule missed one step ago then corrects it.
    """
    index, count = len(earlier), min(len(earlier), HISTORY)
    if index < 2:
        return None
    like = earlier[-1]
    own = torch.stack([_point(solution) for solution in earlier[-count:]])
    own = own.to(precise_dtype(own.device))
    theirs = own.new_zeros(count + 1, 1, 1)
    if guide is not None and guide.points:
        theirs = torch.stack(guide.points[index - count : index + 1]).to(own)
    distances, their_steps = own - theirs[:-1], theirs.diff(dim=0)
    drifts = distances.diff(dim=0)
    oldest, older, newest = strengths[index - 2 : index + 1]
    ratio = (newest - older) / (older - oldest)
    step = their_steps[-1] + ratio * drifts[-1]

    if count == HISTORY and like.weight.shape[1] >= FEWEST_FEATURES:
        then, now = (
            torch.stack([their_steps[k].expand_as(step), drifts[k], drifts[k - 1], distances[k]], 2)
            for k in (-2, -1)
        )
        scale = (
            1.0 if like.feature_scale is None else like.feature_scale.repeat(len(like.parts) or 1)
        )
        missed = drifts[-1] - ratio * drifts[-2]
        shares = _regress(then[:, :-1].mT * scale, missed[:, :-1] * scale)
        correction = (now @ shares)[..., 0]
        # Where the path has a kink, the past misleads.
        limit = divide_or_zero(step.norm(dim=1), correction.norm(dim=1)).clamp_max(1)
        step = step + limit[:, None] * correction
    return _at((own[-1] + step).to(like.weight), like) if step.any() else None


def _regress(clues: Tensor, missed: Tensor) -> Tensor:
    """For each output, the shares of `clues` that come nearest to `missed` over the features."""
    gram = clues @ clues.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += torch.where(diagonal > 0, RIDGE * diagonal, 1)
    return invert_psd(gram) @ (clues @ missed[..., None])


def _point(solution: Solution) -> Tensor:
    parts = list(solution.parts.values()) or [solution.weight]
    return torch.cat([*parts, solution.bias[:, None]], 1)


def _at(point: Tensor, like: Solution) -> Solution:
    parts = point[:, :-1].split(like.weight.shape[1], 1)
    named = dict(zip(like.parts, parts, strict=False))
    return replace(like, weight=sum(parts[1:], parts[0]), bias=point[:, -1], parts=named)
