"""The former path of a class that pickles may name."""

from torchmtl.regularizers._sum import Scaled as Scaled
