"""Training under a regularizer with any torch optimizer."""

from torchmtl.optim._optimizer import ProximalOptimizer

# isort: split
# For the other packages, and not public.
from torchmtl.optim._live import is_applied as is_applied, restart as restart

__all__ = ["ProximalOptimizer"]
