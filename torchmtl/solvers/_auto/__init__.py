"""The default method: working sets, Newton steps, splittings and acceleration."""

from torchmtl.solvers._auto._consensus import Consensus
from torchmtl.solvers._auto._large import suits_blocks
from torchmtl.solvers._auto._rounds import default_steps
from torchmtl.solvers._auto._strategy import Auto

__all__ = ["Auto", "Consensus", "default_steps", "suits_blocks"]
