"""Metrics for many tasks, on torchmetrics. They skip missing labels and take per-row tasks."""

from torchmtl.metrics._classification import AUROC, F1
from torchmtl.metrics._regression import AMSE, NMSE
from torchmtl.metrics._support import SupportF1
from torchmtl.metrics._thresholds import BestThresholds

__all__ = ["AMSE", "AUROC", "F1", "NMSE", "BestThresholds", "SupportF1"]
