"""The former name of the quasi-Newton method."""

from torchmtl.solvers._quasi_newton import quasi_newton_steps as block_steps

__all__ = ["block_steps"]
