"""The papers' methods, which are asked for by name."""

from torchmtl.solvers._papers._admm import ADMM
from torchmtl.solvers._papers._alternating import Alternating
from torchmtl.solvers._papers._dual_gradient import DualFISTA, DualSpaRSA
from torchmtl.solvers._papers._foba import FoBa
from torchmtl.solvers._papers._gradient import FISTA, ISTA, SpaRSA
from torchmtl.solvers._papers._smoothed import SmoothedFISTA, SmoothedSpaRSA
from torchmtl.solvers._papers._subgradient import Subgradient

__all__ = [
    "ADMM",
    "FISTA",
    "ISTA",
    "Alternating",
    "DualFISTA",
    "DualSpaRSA",
    "FoBa",
    "SmoothedFISTA",
    "SmoothedSpaRSA",
    "SpaRSA",
    "Subgradient",
]
