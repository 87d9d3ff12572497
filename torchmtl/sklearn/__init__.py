"""`solve` as scikit-learn estimators, for pipelines and grid searches."""

from torchmtl._extras import require_extra

require_extra("sklearn", "sklearn", "torchmtl.sklearn")

from torchmtl.sklearn._classifier import MultiTaskClassifier
from torchmtl.sklearn._regressor import MultiTaskRegressor

__all__ = ["MultiTaskClassifier", "MultiTaskRegressor"]
