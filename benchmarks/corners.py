"""Problems that are hard for their size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import torchmtl as mtl
from benchmarks.cases import yahoo_arts


class Corner(NamedTuple):
    X: Any
    Y: np.ndarray
    regularizer: mtl.Regularizer
    options: dict[str, Any]

    def solve(self, **limits: Any) -> mtl.Solution:
        return mtl.solve(self.X, self.Y, self.regularizer, **self.options, **limits)


def _at_share(X: Any, Y: np.ndarray, norm: type, share: float, loss: str) -> Corner:
    strength = share * mtl.max_strength(X, Y, norm(1.0), loss=loss)
    return Corner(X, Y, norm(strength), {"loss": loss})


def text(n: int, d: int, n_tasks: int, norm: type, loss: str) -> Corner:
    """Words and labels whose frequencies fall as powers of their ranks, down to one positive."""
    rng = np.random.default_rng(0)
    words = rng.random((n, d)) < 0.6 * np.arange(1, d + 1) ** -0.6
    weight = rng.normal(size=(100, n_tasks)) * (rng.random((100, n_tasks)) < 0.1)
    scores = words[:, :100] @ weight + 0.3 * rng.normal(size=(n, n_tasks))
    counts = (0.3 * n * np.arange(1, n_tasks + 1) ** -1.5).astype(int).clip(1)
    Y = scores >= np.sort(scores, 0)[n - counts, np.arange(n_tasks)]
    return _at_share(sparse.csr_matrix(words, dtype=float), Y.astype(float), norm, 0.01, loss)


def large_targets() -> Corner:
    """Log-normal amounts in the thousands, which all grow with the size of their row."""
    rng = np.random.default_rng(0)
    size = 1000 * rng.lognormal(size=(150, 1))
    X = size * rng.lognormal(sigma=0.4, size=(150, 120)) * rng.lognormal(size=120)
    return _at_share(X, size * rng.lognormal(sigma=0.4, size=(150, 6)), mtl.Trace, 0.001, "huber")


def mixed_losses() -> Corner:
    """Three losses, one of them with a kink, on a few indicator columns of unlike scales."""
    rng = np.random.default_rng(0)
    present = rng.random((40, 7)) < 0.3
    Z = present @ rng.normal(size=(7, 3))
    classes = Z[:, 0].argsort().argsort() * 3 // 40
    Y = np.c_[classes, Z[:, 1] + 0.1 * rng.normal(size=40), rng.poisson(np.exp(Z[:, 2]))]
    options = {"loss": ["cross_entropy", "calibrated", "poisson"], "reduction": "sum"}
    return Corner(present * 10 ** rng.uniform(-2, 1, 7), Y, mtl.L1(0.15), options)


def yahoo(norm: type) -> Corner:
    X, centred = yahoo_arts()
    return _at_share(X, (centred > 0).astype(float), norm, 0.01, "logistic")


SYNTHETIC: dict[str, Callable[[], Corner]] = {
    "sparse text, logistic, L1Inf": partial(text, 1000, 1000, 40, mtl.L1Inf, "logistic"),
    "sparse text, hinge, L21": partial(text, 200, 500, 20, mtl.L21, "hinge"),
    "targets in the thousands, Huber, Trace": large_targets,
    "softmax, calibrated and Poisson, L1": mixed_losses,
}
CORNERS = {
    "Yahoo Arts, logistic, L21": partial(yahoo, mtl.L21),
    "Yahoo Arts, logistic, L1Inf": partial(yahoo, mtl.L1Inf),
    **SYNTHETIC,
}
