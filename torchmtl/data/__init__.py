"""Reading the user's data, and products with it in any layout. No name here is public."""

# ruff: noqa: F401
from torchmtl.data._arrays import (
    as_tensor,
    check_device,
    check_flag,
    floating_dtype,
    is_dict,
    read_numbers,
)
from torchmtl.data._dataset import Dataset, are_many
from torchmtl.data._dense import DenseMatrix
from torchmtl.data._design import Design
from torchmtl.data._device import moved_if_it_fits
from torchmtl.data._features import read_features
from torchmtl.data._labels import (
    IgnoreIndex,
    Labelled,
    check_ignore_index,
    check_weights,
    ignored_values,
    read_ignore_index,
    weigh_labels,
)
from torchmtl.data._layout import Layout, as_matrix, lay_out
from torchmtl.data._matrix import Matrix, chunks
from torchmtl.data._probabilities import (
    are_probabilities,
    check_probabilities,
    read_with_probabilities,
)
from torchmtl.data._ranks import Ranks
from torchmtl.data._read import read_dataset
from torchmtl.data._standard import is_constant, moments, standardized
from torchmtl.data._tasks import (
    check_ids,
    distinct_tasks,
    locate_tasks,
    positions_of,
    read_task_ids,
    read_task_labels,
    renumber,
    sort_labels,
)
from torchmtl.data._validity import check_tensor, should_raise, spoil
