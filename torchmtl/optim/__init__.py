"""Training under a regularizer with any torch optimizer."""

from torchmtl.optim._optimizer import (
    ProximalOptimizer,
    is_applied as is_applied,  # This and the next are for the other packages, and not public.
    restart as restart,
)

__all__ = ["ProximalOptimizer"]
