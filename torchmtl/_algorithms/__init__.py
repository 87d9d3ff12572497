"""Textbook algorithms, each written once. They know nothing of tasks, losses or regularizers."""

from torchmtl._algorithms._anderson import Anderson
from torchmtl._algorithms._conjugate_gradients import conjugate_gradients
from torchmtl._algorithms._lbfgs import Operator, Sample, Secants, lbfgs
from torchmtl._algorithms._line_search import backtrack
from torchmtl._algorithms._partition import Partition, pack, unpack
from torchmtl._algorithms._proximal_gradient import (
    Composite,
    Point,
    ProximalGradient,
    Scheme,
)

__all__ = [
    "Anderson",
    "Composite",
    "Operator",
    "Partition",
    "Point",
    "ProximalGradient",
    "Sample",
    "Scheme",
    "Secants",
    "backtrack",
    "conjugate_gradients",
    "lbfgs",
    "pack",
    "unpack",
]
