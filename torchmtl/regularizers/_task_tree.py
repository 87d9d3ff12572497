"""The former path of a class that pickles may name."""

from torchmtl.regularizers._task_groups import TaskTree as TaskTree
