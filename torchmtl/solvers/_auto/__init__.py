"""The default method: working sets, Newton steps, splittings and acceleration."""

from torchmtl.solvers._auto._strategy import Auto

__all__ = ["Auto"]
