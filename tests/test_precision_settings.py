"""A solve leaves torch's settings for float32 products as it found them."""

import pytest
import torch
from torch import backends

import torchmtl as mtl

pytestmark = pytest.mark.skipif(not hasattr(backends, "fp32_precision"), reason="an older torch")


@pytest.fixture(autouse=True)
def _unset():
    def clear():
        torch.set_float32_matmul_precision("highest")
        for own in backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul:
            own.fp32_precision = "none"

    clear()
    yield
    clear()


@pytest.mark.parametrize("parent", [backends, backends.cudnn])
@pytest.mark.parametrize(("own", "expected"), [("none", "ieee"), ("tf32", "tf32")])
def test_an_unset_precision_goes_on_following_its_parent(parent, own, expected):
    parent.fp32_precision, backends.cuda.matmul.fp32_precision = "tf32", own
    mtl.solve(torch.eye(4), torch.eye(4), mtl.L21(0.1))
    assert backends.cuda.matmul.fp32_precision == "tf32"
    parent.fp32_precision = "ieee"
    assert backends.cuda.matmul.fp32_precision == expected
