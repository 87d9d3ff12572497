"""Gram matrices under the labels' own weights, kept as a working set changes."""

import torch
from torch import Tensor

from torchmtl.data import Design


class GramCache:
    """The Gram matrices of every feature asked for so far; only new rows are computed."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._features = design.outputs.new_empty(0)
        self._grams: Tensor | None = None
        self._all: Tensor | None = None

    def n_missing(self, features: Tensor | None) -> int:
        """How many of these features (None: all) are not covered yet."""
        if self._all is not None:
            return 0
        if features is None:
            return self._design.n_features - len(self._features)
        return len(self._new(features))

    def of(self, features: Tensor | None, restricted: Design, weights: Tensor) -> Tensor:
        """`restricted.grams(weights)`, where `restricted` is the design of `features`.

        The weights are the same in every call.
        """
        if self._all is not None:
            return self._all if features is None else self._select(self._all, features)
        everything = features is None
        if features is None:
            features = torch.arange(self._design.n_features, device=self._features.device)
        new = self._new(features)
        # Features that left the working set are dropped once they would cost more than they save.
        if (
            self._grams is None
            or len(new) * (len(self._features) + len(new)) > len(features) ** 2 / 2
        ):
            grams = self._grams = restricted.grams(weights)
            self._features = features
        else:
            if len(new):
                self._features = torch.cat([self._features, new])
                design = self._design.columns(self._features)
                self._grams = design.grams(weights, known=self._grams)
            known, position = self._features.sort()
            grams = self._select(self._grams, position[torch.searchsorted(known, features)])
        if everything:
            self._all, self._grams = grams, None
        return grams

    def _new(self, features: Tensor) -> Tensor:
        is_new = features.new_ones(self._design.n_features, dtype=torch.bool)
        return features[is_new.index_fill_(0, self._features, False)[features]]

    def _select(self, grams: Tensor, position: Tensor) -> Tensor:
        if self._design.center is not None:
            position = torch.nn.functional.pad(position + 1, (1, 0))
        rows = grams.index_select(1, position)
        return rows.gather(2, position.expand(*rows.shape[:2], -1))
