"""What the package relies on in the private parts of torch. A failure here names what changed."""

import re
from pathlib import Path

import pytest
import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch import nn
from torch.distributed.fsdp import _common_utils, _flat_param, fully_sharded_data_parallel
from torch.fx.experimental.proxy_tensor import make_fx

import torchmtl
from torchmtl import _torch_internals as internals


def test_a_tensor_counts_its_writes():
    tensor = torch.zeros(2)
    before = internals.write_count(tensor)
    assert internals.write_count(tensor.add_(1)) != before


def test_a_function_can_be_kept_from_the_compiler():
    traced = internals.eagerly(lambda: torch.compiler.is_compiling())
    assert torch.compile(lambda x: x + traced(), backend="eager")(torch.zeros(())) == 0
    assert internals.compiler_is_imported()


def test_a_compiled_module_holds_the_original():
    module = nn.Identity()
    assert internals.uncompiled(torch.compile(module, backend="eager")) is module
    assert internals.uncompiled(module) is module


def test_lightning_wraps_a_sampler_as_a_data_set():
    assert internals.wrapped_sampler(DistributedSamplerWrapper([0], 1, 0)) == [0]


def test_a_trace_with_fake_tensors_is_seen():
    seen = [internals.is_traced()]
    make_fx(lambda x: seen.append(internals.is_traced()) or x, tracing_mode="fake")(torch.zeros(1))
    assert seen == [False, True]


@pytest.mark.parametrize(
    "kind", ["state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"]
)
def test_an_optimizer_lists_its_hooks(kind):
    optimizer = torch.optim.SGD(nn.Linear(1, 1).parameters())
    getattr(optimizer, f"register_{kind}_hook")(print)
    assert list(internals.optimizer_hooks(optimizer, kind)) == [print]


def test_a_module_lists_its_hooks():
    module = nn.Identity()
    module.register_forward_hook(print)
    module.register_forward_pre_hook(repr)
    assert internals.forward_hooks(module) == [repr, print]


@pytest.mark.parametrize("method", internals.FORWARD_METHODS)
def test_a_call_of_a_convolution_runs_through_these_methods(method):
    subclass = type("Own", (nn.Conv1d,), {method: lambda *_: "overridden"})
    assert subclass(1, 1, 1)(torch.zeros(1, 1)) == "overridden"


def test_fsdp_marks_what_it_flattens():
    module, flattened = nn.Module(), nn.Parameter(torch.zeros(2))
    flat = _flat_param.FlatParameter(torch.zeros(2))
    module.register_parameter(fully_sharded_data_parallel.FLAT_PARAM, flat)
    assert not internals.is_flat_shard(flattened)
    _common_utils._set_fsdp_flattened(flattened)
    assert internals.is_flat_shard(flattened)
    assert internals.is_flat_shard(internals.flat_parameter(module))


def test_no_other_module_reaches_into_torch():
    private = re.compile(
        r"(?<!\")\btorch(\.\w+)*\._[a-z]|\._(version|parameters|modules|buffers|\w+_hooks)\b"
        r'|"_(orig_mod|sampler)"'
    )
    files = Path(torchmtl.__file__).parent.rglob("*.py")
    found = [file.name for file in files if private.search(file.read_text(encoding="utf-8"))]
    assert found == ["_torch_internals.py"]
