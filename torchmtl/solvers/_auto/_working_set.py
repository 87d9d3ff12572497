"""Which features to solve on next."""

import torch
from torch import Tensor

from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._problem import Problem

FIRST_SIZE = 100
# With no more features than this, one solve on all is faster than several on some.
FEWEST = 320
# The next set has room for this many times the features in use, and for more if they fill this one.
GROWTH, FAST_GROWTH = 2.0, 4.0
# Features this near to entering fill whatever room the violators leave.
NEAR = 0.8
# Above this share of all features, gathering a set costs more than it saves.
MOST = 0.7


class WorkingSet:
    """The features in use, and those that violate optimality most.

    Attributes:
        features: Sorted indices, or None for all features.
        problem: The problem on them.
        complete: Whether the set held every violator when it was last looked at.
    """

    def __init__(self, whole: Problem, fewest: int = FEWEST) -> None:
        self._whole = self.problem = whole
        self.features: Tensor | None = None
        self.complete = True
        self._size, self._rounds = FIRST_SIZE, 0
        self._selecting = whole.term.design.n_features > fewest

    def update(self, iterate: Iterate, neg_gradient: Tensor) -> bool:
        """Take in the violators under this pull, and say whether the set has changed."""
        scores = self._whole.penalty.feature_scores(neg_gradient) if self._selecting else None
        if scores is None:
            self._selecting = False
            return False
        in_use = iterate.parts.flatten(0, 1).any(0)
        scores = self._whole.term.ranks.first(scores.masked_fill(in_use, torch.inf))
        wanted = scores > 1
        outside = wanted if self.features is None else wanted.index_fill(0, self.features, False)
        masks = torch.stack([scores.isinf(), wanted, scores > NEAR, outside])
        n_used, n_wanted, n_near, n_outside = masks.sum(1).tolist()
        if self.features is not None and n_outside == 0:
            self.complete = True
            return False

        # The set never shrinks, so it cannot cycle for ever.
        room = max(self._size, int((FAST_GROWTH if n_used > 0.9 * self._size else GROWTH) * n_used))
        size = max(min(room, n_near), FIRST_SIZE, n_used + min(n_outside, 10))
        self._rounds += 1
        size = self._size = size if self._rounds < 12 else max(size, int(1.2 * self._size))
        self.complete = n_wanted <= size
        features = scores.topk(min(size, len(scores)), sorted=False).indices.sort().values
        problem = self._whole.restrict(features) if size <= MOST * len(scores) else None
        if problem is None:
            self.give_up()
        else:
            self.features, self.problem = features, problem
        return True

    def give_up(self) -> None:
        """Go on with all features."""
        self._selecting, self.complete = False, True
        self.features, self.problem = None, self._whole

    def restrict(self, iterate: Iterate) -> Iterate:
        return iterate if self.features is None else iterate.restrict(self.features)

    def expand(self, iterate: Iterate) -> Iterate:
        if self.features is None:
            return iterate
        return iterate.expand(self.features, self._whole.term.design.n_features)
