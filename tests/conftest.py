import collections

import matplotlib
import pytest
import torch

matplotlib.use("agg")

DEVICES = ["cpu"]
DEVICES += ["cuda"] if torch.cuda.is_available() else []
DEVICES += ["mps"] if torch.backends.mps.is_available() else []


@pytest.fixture(params=DEVICES)
def device(request):
    """The CPU, and CUDA and MPS wherever they exist."""
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    counts = collections.Counter()
    for item in items:
        if item.get_closest_marker("sampled"):
            counts[item.function] += 1
            if counts[item.function] % 5 != 1:
                item.add_marker(pytest.mark.slow)
