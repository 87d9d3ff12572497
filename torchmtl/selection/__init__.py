"""Choosing a regularizer's strength: the largest useful one, a path, and cross-validation."""

from torchmtl.selection._cross_validate import CrossValidation, cross_validate
from torchmtl.selection._max_strength import max_strength
from torchmtl.selection._path import Path, path

# isort: split
# For the other packages, and not public.
from torchmtl.selection._max_strength import warn_no_feature as warn_no_feature
from torchmtl.selection._options import read_problem as read_problem

__all__ = ["CrossValidation", "Path", "cross_validate", "max_strength", "path"]
