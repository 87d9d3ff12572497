"""The default method for large classification heads: proximal quasi-Newton on blocks of rows."""

from torchmtl.solvers._quasi_newton._steps import quasi_newton_steps

__all__ = ["quasi_newton_steps"]
