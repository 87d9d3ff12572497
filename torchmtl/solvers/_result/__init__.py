"""The solution, its predictions and its read-outs."""

from torchmtl.solvers._result._from_iterate import rounded, to_solution
from torchmtl.solvers._result._predict import LinearModel, predict
from torchmtl.solvers._result._solution import Record, Sharing, Solution

__all__ = ["LinearModel", "Record", "Sharing", "Solution", "predict", "rounded", "to_solution"]
