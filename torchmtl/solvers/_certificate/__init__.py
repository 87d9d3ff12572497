"""How far a point is from the optimum."""

from torchmtl.solvers._certificate._certifier import Certificate, Certifier
from torchmtl.solvers._certificate._penalty_dual import split_neg_gradient

__all__ = ["Certificate", "Certifier", "split_neg_gradient"]
