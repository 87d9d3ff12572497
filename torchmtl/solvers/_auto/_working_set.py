"""The former place of `WorkingSet`."""

from torchmtl.solvers._working_set import WorkingSet as WorkingSet
