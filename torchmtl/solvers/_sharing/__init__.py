"""`LearnedSharing`: a Gaussian prior on the weight by empirical Bayes, and a solve under it."""

from torchmtl.solvers._sharing._learn import (
    fit_beside as fit_beside,
    learn_sharing as learn_sharing,
)
