"""Loaders for public multi-task data sets, and seeded generators for synthetic problems."""

from torchmtl.datasets._loaders import (
    load_adme,
    load_computer_survey,
    load_letters,
    load_sarcos,
    load_scene,
    load_school,
    load_tox21,
    load_toxcast,
    load_yahoo_arts,
    load_yeast,
)
from torchmtl.datasets._synthetic import (
    make_joint_sparse,
    make_leading_features,
    make_low_rank,
    make_outlier_tasks,
    make_uneven_noise,
)
from torchmtl.datasets._task_data import TaskData

# isort: split
# For the other packages and the examples, and not public.
from torchmtl.datasets._splits import SPLITS as SPLITS, Rows as Rows

__all__ = [
    "TaskData",
    "load_adme",
    "load_computer_survey",
    "load_letters",
    "load_sarcos",
    "load_scene",
    "load_school",
    "load_tox21",
    "load_toxcast",
    "load_yahoo_arts",
    "load_yeast",
    "make_joint_sparse",
    "make_leading_features",
    "make_low_rank",
    "make_outlier_tasks",
    "make_uneven_noise",
]
