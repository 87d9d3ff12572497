"""The former place of `Consensus`."""

from torchmtl.solvers._splitting import Consensus as Consensus
