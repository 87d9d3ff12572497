"""A stand-in for a GPU: tensors that live on the CPU, but claim a device and obey CUDA's rules.

    with Accelerator() as gpu:
        x = torch.randn(3).to(gpu.device)
        gpu.reset()
        ...
    assert not gpu.uploads and not gpu.read_backs

It holds dense tensors only. Gradients, modules and optimizers work on it.
"""

import collections
import functools
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch
import torch._lazy.ts_backend
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import torchmtl
from tests.robustness.watch import PRODUCTS, READ_BACKS, tensors_in

aten = torch.ops.aten
# Every build of torch knows this device. A backend of our own would become the default accelerator
# of the whole process, and so of every later test.
DEVICE = torch.device("lazy", 0)
PACKAGE = Path(torchmtl.__file__).parent

COPIES = {aten._to_copy, aten.copy_, aten.to}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
VECTOR_PRODUCTS = {aten.mv, aten.addmv, aten.addmv_}
WAITS = READ_BACKS | {aten.is_nonzero}
_active = []


class Accelerator:
    """Makes `device` usable within a `with` block, and counts what is done there.

    Args:
        float64: False refuses that dtype, as MPS does.
        lacks: Operations that have no kernel, such as `torch.ops.aten._linalg_eigh`.

    Attributes:
        uploads: Copies from the host, by operation and line of the package.
        read_backs: Operations at which the host would wait, likewise.
        kernels: The operations that would launch a kernel, by name.
        multiply_adds: Those of the products with a matrix, by dtype.
        bytes_sent: The size of all copies from the host.
    """

    device = DEVICE

    def __init__(self, float64=True, lacks=()):
        self.float64, self.lacks = float64, set(lacks)
        self.reset()

    def reset(self):
        self.uploads, self.read_backs, self.kernels = (collections.Counter() for _ in range(3))
        self.multiply_adds, self.bytes_sent = collections.Counter(), 0

    def __enter__(self):
        _register_device()
        self._modes = ExitStack()
        # Modes belong to a thread, so the backward pass must stay on this one.
        self._modes.enter_context(torch.autograd.set_multithreading_enabled(False))
        self._modes.enter_context(mock.patch("torch.is_autocast_enabled", _is_autocast_enabled))
        self._modes.enter_context(_Constructors())
        self._modes.enter_context(_Kernels())
        _active.append(self)
        return self

    def __exit__(self, *error):
        _active.pop()
        self._modes.close()

    def run(self, func, args, kwargs):
        """One operation, on the CPU tensors behind its arguments."""
        tensors = tensors_in(args, kwargs)
        remote = [tensor for tensor in tensors if isinstance(tensor, Remote)]
        ends_here = bool(remote)
        if func.overloadpacket is aten.copy_:
            ends_here = isinstance(args[0], Remote)
        elif kwargs.get("device") is not None:
            ends_here = _is_ours(kwargs["device"])
            kwargs = {**kwargs, "device": torch.device("cpu")} if ends_here else kwargs
        if not remote and not ends_here:
            return func(*args, **kwargs)

        self._account(func, args, kwargs, ends_here)
        plain_args, plain_kwargs = tree_map_only(Remote, lambda t: t.local, (args, kwargs))
        result = func(*plain_args, **plain_kwargs)
        if not ends_here:
            return result
        if not self.float64 and any(t.dtype == torch.float64 for t in tensors_in(result)):
            raise TypeError(f"The device has no float64: {func} at {_line()}")
        written = {id(t.local): t for t in remote} if func._schema.is_mutable else {}

        def wrap(tensor):
            same = written.get(id(tensor))
            return same if same is not None and same.shape == tensor.shape else Remote(tensor)

        return tree_map_only(torch.Tensor, wrap, result)

    def _account(self, func, args, kwargs, ends_here):
        operation = func.overloadpacket
        name = operation.__name__
        if operation in self.lacks:
            raise NotImplementedError(f"The device has no kernel for {func} at {_line()}")
        if operation in COPIES:
            source = args[operation is aten.copy_]
            fills = operation is aten.copy_ and ends_here and source.ndim == 0
            if isinstance(source, Remote) != ends_here and not fills:
                (self.uploads if ends_here else self.read_backs)[name, _line()] += 1
                self.bytes_sent += source.nbytes * ends_here
        elif operation in INDEXING:
            self._account_indices(func, *args[:3])
        elif not name.startswith("new_") and not name.endswith("_like"):
            # A number on the host may stand beside device tensors, as long as it is only read.
            host = [t for t in tensors_in(args, kwargs) if not isinstance(t, Remote)]
            target = tensors_in(kwargs.get("out", args[:1])) if func._schema.is_mutable else []
            if any(t.ndim or any(t is each for each in target) for t in host):
                raise _mixed_devices(func)
        unsized = operation is aten.repeat_interleave and kwargs.get("output_size") is None
        if operation in WAITS or unsized:
            self.read_backs[name, _line()] += 1
        is_view = func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
        if not is_view and "empty" not in name:
            self.kernels[name] += 1
        if operation in PRODUCTS | VECTOR_PRODUCTS:
            left, right = tensors_in(args)[-2:]
            columns = right.shape[-1] if right.ndim > 1 else 1
            self.multiply_adds[right.dtype] += left.numel() * columns

    def _account_indices(self, func, indexed, indices, values=None):
        if not isinstance(indexed, Remote):
            raise _mixed_devices(func)
        if isinstance(values, torch.Tensor) and values.ndim and not isinstance(values, Remote):
            raise _mixed_devices(func)
        for index in tensors_in(indices):
            if not isinstance(index, Remote):
                self.uploads["index", _line()] += 1
                self.bytes_sent += index.nbytes
            elif index.dtype == torch.bool:
                self.read_backs["mask", _line()] += 1


class Remote(torch.Tensor):
    """A tensor on the stand-in. `local` holds its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset()}
        return cls._make_wrapper_subclass(
            cls, local.shape, **layout, dtype=local.dtype, device=DEVICE
        )

    def __init__(self, local):
        self.local = local

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _current().run(func, args, kwargs or {})

    # With these two, `Module.to` swaps whole tensors and does not assign to `.data`.
    def __tensor_flatten__(self):
        return ["local"], None

    @staticmethod
    def __tensor_unflatten__(inner, context, size, stride):
        return Remote(inner["local"])

    def tolist(self):
        _current().read_backs["tolist", _line()] += 1
        return self.local.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert a {DEVICE} tensor to numpy, at {_line()}")
        return self.detach().cpu().numpy()

    def __array__(self, *args, **kwargs):
        return self.numpy()

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            return torch.nn.Parameter(twin, self.requires_grad)
        return twin.requires_grad_(self.requires_grad)

    def __repr__(self):
        return f"Remote({self.local})"

    def __format__(self, spec):
        return format(self.local, spec)


class _Kernels(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _current().run(func, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Sends Python's numbers and lists through a host tensor. torch does so below any mode."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        on_device = bool(args) and isinstance(args[0], Remote)
        if func is torch.Tensor.new_tensor and on_device:
            kwargs = {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            func, args, on_device = torch.tensor, args[1:], False
        if func in (torch.tensor, torch.as_tensor) and _is_ours(kwargs.get("device")):
            if not on_device:
                return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        elif func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and on_device:
            tensor, index, *value = args
            index = tuple(map(_as_index, index if isinstance(index, tuple) else [index]))
            if value and not isinstance(value[0], torch.Tensor):
                value = [tensor.new_full((), value[0])]
            args = tensor, index, *value
        return func(*args, **kwargs)


_register_device = functools.cache(torch._lazy.ts_backend.init)


def _is_autocast_enabled(*kind, ask=torch.is_autocast_enabled):
    return kind != (DEVICE.type,) and ask(*kind)


def _current():
    """Outside a block, tensors that are left over still work, and nothing is counted."""
    return _active[-1] if _active else Accelerator()


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _as_index(index):
    if isinstance(index, list):
        return torch.tensor(index, dtype=None if index else torch.long, device="cpu")
    return index


def _mixed_devices(func):
    return RuntimeError(f"Expected all tensors to be on the same device: {func} at {_line()}")


def _line():
    """The innermost line of the package that is running, if any."""
    frame = sys._getframe()
    while frame is not None:
        if (name := frame.f_code.co_filename).startswith(f"{PACKAGE}/"):
            return f"{Path(name).relative_to(PACKAGE)}:{frame.f_lineno}"
        frame = frame.f_back
    return None
