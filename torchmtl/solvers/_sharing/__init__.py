"""`LearnedSharing`: a Gaussian prior on the weight by empirical Bayes, and a solve under it.

`_sample` turns the labels into Gaussian observations, on which `_model` fits each task's variance.
`_borrowing` and `_factors` each add a centre to that prior, and `_validation` checks it on labels
that were left out. `_learn` takes these steps, and solves under the best prior.
"""

from torchmtl.solvers._sharing._learn import learn_sharing

__all__ = ["learn_sharing"]
