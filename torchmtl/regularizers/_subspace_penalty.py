"""The former path of a class that pickles may name."""

from torchmtl.regularizers._shared_subspace import FixedSubspace as FixedSubspace
