"""Training with Lightning: a ready module, data modules, two callbacks and a command line."""

from torchmtl._extras import require_extra

require_extra("lightning", "lightning", "torchmtl.lightning")

from torchmtl.lightning._data import ExampleData, TensorDataModule
from torchmtl.lightning._files import FileDataModule
from torchmtl.lightning._module import MultiTaskModule
from torchmtl.lightning._monitor import StructureMonitor
from torchmtl.lightning._refit import ExactRefit

__all__ = [
    "ExactRefit",
    "ExampleData",
    "FileDataModule",
    "MultiTaskModule",
    "StructureMonitor",
    "TensorDataModule",
]
