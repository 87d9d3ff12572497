"""Multi-task heads with shared structure: proximal training, and exact solves with a certificate.

The modules `datasets`, `metrics`, `lightning`, `sklearn`, `transformers` and `plot` load when they
are first used.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from torchmtl import losses, prox, regularizers, solvers
from torchmtl._loadable import allow_results
from torchmtl._moved import keep_former_paths
from torchmtl._warnings import ConvergenceWarning, DataWarning, GridWarning
from torchmtl.nn import MultiTaskLinear, MultiTaskLoss, Pooled, export_onnx, narrow
from torchmtl.optim import ProximalOptimizer
from torchmtl.regularizers import (
    L1,
    L21,
    MCP,
    SCAD,
    CappedL1,
    ClusteredTasks,
    Decomposed,
    Fused,
    GroupLasso,
    L1Inf,
    L1InfBall,
    L21Ball,
    LearnedSharing,
    MaxFeatures,
    MaxRank,
    NonNegative,
    Regularizer,
    Ridge,
    SharedSubspace,
    Sum,
    TaskGraph,
    TaskGroups,
    TaskVariance,
    Trace,
    TraceBall,
)
from torchmtl.selection import CrossValidation, Path, cross_validate, max_strength, path
from torchmtl.solvers import Solution, solve
from torchmtl.training import RefitSchedule, refit

__version__ = "1.2.0"

keep_former_paths()
allow_results()

__all__ = [
    "L1",
    "L21",
    "MCP",
    "SCAD",
    "CappedL1",
    "ClusteredTasks",
    "ConvergenceWarning",
    "CrossValidation",
    "DataWarning",
    "Decomposed",
    "Fused",
    "GridWarning",
    "GroupLasso",
    "L1Inf",
    "L1InfBall",
    "L21Ball",
    "LearnedSharing",
    "MaxFeatures",
    "MaxRank",
    "MultiTaskLinear",
    "MultiTaskLoss",
    "NonNegative",
    "Path",
    "Pooled",
    "ProximalOptimizer",
    "RefitSchedule",
    "Regularizer",
    "Ridge",
    "SharedSubspace",
    "Solution",
    "Sum",
    "TaskGraph",
    "TaskGroups",
    "TaskVariance",
    "Trace",
    "TraceBall",
    "cross_validate",
    "export_onnx",
    "losses",
    "max_strength",
    "narrow",
    "path",
    "prox",
    "refit",
    "regularizers",
    "solve",
    "solvers",
]

if TYPE_CHECKING:
    from torchmtl import (
        datasets as datasets,
        lightning as lightning,
        metrics as metrics,
        plot as plot,
        sklearn as sklearn,
        transformers as transformers,
    )
else:

    def __getattr__(name: str) -> ModuleType:
        if name not in ("datasets", "metrics", "lightning", "sklearn", "transformers", "plot"):
            raise AttributeError(f"module 'torchmtl' has no attribute {name!r}")
        return importlib.import_module(f"torchmtl.{name}")
