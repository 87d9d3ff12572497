"""Gradients through a solve, by implicit differentiation of its condition of optimality."""

from torchmtl.solvers._implicit._layer import run_differentiably

__all__ = ["run_differentiably"]
