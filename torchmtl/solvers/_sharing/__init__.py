"""`LearnedSharing`: a Gaussian prior on the weight by empirical Bayes, and a solve under it."""

from torchmtl.solvers._sharing._learn import learn_sharing

__all__ = ["learn_sharing"]
