"""Training, validation and test rows for the examples: `train, val, test = scene(seed)`."""

from torchmtl.datasets import SPLITS, Rows as Rows

digits, scene, tox21, school = (SPLITS[name] for name in ("digits", "scene", "tox21", "school"))
