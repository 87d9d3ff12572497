"""Which features to solve on next."""

import torch
from torch import Tensor

from torchmtl.solvers._objective import Iterate
from torchmtl.solvers._plan import FIRST_SET, NEAR_ENTERING, uses_working_set, working_set_size
from torchmtl.solvers._problem import Problem


class WorkingSet:
    """The features in use, and those that violate optimality most.

    Attributes:
        features: Sorted indices, or None for all features.
        problem: The problem on them.
        complete: Whether the set held every violator when it was last looked at.
    """

    def __init__(self, whole: Problem) -> None:
        self._whole = self.problem = whole
        self.features: Tensor | None = None
        self.complete = True
        self._size, self._n_sets = FIRST_SET, 0
        self._selecting = uses_working_set(whole)

    def update(self, iterate: Iterate, neg_gradient: Tensor) -> bool:
        """Take in the violators at this gradient, and say whether the set has changed."""
        if not self._selecting:
            return False
        # A feature violates its KKT condition where its score exceeds 1.
        scores = self._whole.penalty.feature_scores(neg_gradient)
        assert scores is not None
        in_use = iterate.parts.flatten(0, 1).any(0)
        scores = self._whole.term.ranks.first(scores.masked_fill(in_use, torch.inf))
        wanted = scores > 1
        outside = wanted if self.features is None else wanted.index_fill(0, self.features, False)
        masks = torch.stack([scores.isinf(), wanted, scores > NEAR_ENTERING, outside])
        n_used, n_wanted, n_near, n_outside = masks.sum(1).tolist()
        if self.features is not None and n_outside == 0:
            self.complete = True
            return False

        self._n_sets += 1
        size = working_set_size(self._size, self._n_sets, len(scores), n_used, n_near, n_outside)
        if size is not None:
            features = scores.topk(size, sorted=False).indices.sort().values
            if (problem := self._whole.restrict(features)) is not None:
                self.features, self.problem = features, problem
                self._size, self.complete = size, n_wanted <= size
                reason = f"{size} of {len(scores)} features, {n_used} in use"
                problem.record("a working set", reason)
                return True
        self.give_up()
        return True

    def give_up(self) -> None:
        """Go on with all features."""
        if self.features is not None:
            self._whole.record("all features", "a working set no longer saves work")
        self._selecting, self.complete = False, True
        self.features, self.problem = None, self._whole

    def restrict(self, iterate: Iterate) -> Iterate:
        return iterate if self.features is None else iterate.restrict(self.features)

    def expand(self, iterate: Iterate) -> Iterate:
        if self.features is None:
            return iterate
        return iterate.expand(self.features, self._whole.term.design.n_features)
