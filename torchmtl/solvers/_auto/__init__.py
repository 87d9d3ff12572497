"""The default method: working sets, Newton steps, splittings and acceleration."""

from torchmtl.solvers._auto._outer_loop import default_steps
from torchmtl.solvers._auto._strategy import Auto
from torchmtl.solvers._plan import suits_blocks
from torchmtl.solvers._splitting import Consensus

__all__ = ["Auto", "Consensus", "default_steps", "suits_blocks"]
