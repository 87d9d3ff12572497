from torchmtl.solvers._papers._scales import feature_means, null_derivatives_squared

__all__ = ["feature_means", "null_derivatives_squared"]
