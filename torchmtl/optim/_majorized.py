"""The exact rule under a penalty that is not convex but knows a convex bound, as MCP does.

Its own prox bears only a short τ, under which noise keeps every feature alive. So each step is
taken under the convex penalty that touches it at the current weight. Both have the same
subgradients there, and so the same fixed points.
"""

from torchmtl.optim._exact import ExactUpdate
from torchmtl.regularizers import Regularizer, ask


class MajorizedUpdate(ExactUpdate):
    def needs_count(self) -> bool:
        return super().needs_count() or self.settings.horizon is None

    def begin(self, changed: bool) -> None:
        super().begin(changed)
        self.terms = tuple(term if term.convex else self._bound(term) for term in self.terms)

    def _bound(self, term: Regularizer) -> Regularizer:
        bound = ask.majorize(term, self.start)
        return bound if bound is not None and len(ask.terms(bound)) == 1 else term
