"""What the tests must do otherwise with the oldest supported libraries."""

import inspect

import pytest
import torch

OLD = torch.__version__ < "2.8"
needs_fsdp_on_cpu = pytest.mark.skipif(OLD, reason="this torch runs FSDP2 on accelerators only")
needs_whole_graphs = pytest.mark.skipif(OLD, reason="this torch breaks the graph of head and loss")


def so_many_alphas(function, count):
    """The keyword by which this scikit-learn's function takes the size of its grid."""
    takes_a_count = inspect.signature(function).parameters["alphas"].default is not None
    return {"alphas" if takes_a_count else "n_alphas": count}
