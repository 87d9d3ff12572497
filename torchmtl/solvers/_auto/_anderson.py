from torchmtl.solvers._algorithms import Anderson, Mixer

__all__ = ["Anderson", "Mixer"]
