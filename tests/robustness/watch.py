"""Modes that watch what torch is asked to do, to learn on a CPU how a solve would treat a GPU."""

import collections
import functools
from importlib.resources import files

import torch
import yaml
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.versions import OLD

aten = torch.ops.aten
BACKENDS = {torch.strided: "CUDA", torch.sparse_coo: "SparseCUDA"}
DENSE = ("CUDA", "MPS")
PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_}
# These return a Python value, or a tensor whose size depends on the values.
READ_BACKS = {
    aten._local_scalar_dense,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._linalg_svd,
    aten._unique2,
    aten.bincount,
    aten.equal,
    aten.masked_select,
    aten.nonzero,
    aten.unique_consecutive,
    aten.unique_dim,
}


def tensors_in(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class Operations(TorchDispatchMode):
    """Records the operations, the dtypes they make, and their largest new dense tensor."""

    def __init__(self):
        super().__init__()
        self.kernels, self.dtypes, self.largest = set(), set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        # A constructor is dispatched by the layout that it is asked for.
        layouts = [tensor.layout for tensor in tensors_in(args, kwargs)]
        layouts.append((kwargs or {}).get("layout") or torch.strided)
        backends = {BACKENDS.get(layout, "SparseCsrCUDA") for layout in layouts}
        self.kernels.add(
            (func.name().removeprefix("aten::"), max(backends, key=len, default="CUDA"))
        )
        is_new = all(value.alias_info is None for value in func._schema.returns)
        for tensor in tensors_in(result):
            self.dtypes.add(tensor.dtype)
            if is_new and tensor.layout == torch.strided:
                self.largest = max(self.largest, tensor.untyped_storage().nbytes())
        return result

    def without_cuda_kernel(self):
        return {(name, key) for name, key in self.kernels if not _has_kernel(name, key)}


@functools.cache
def _operator_table():
    """torch's own list of its kernels. A CPU build ships it whole."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].split("(")[0]: entry for entry in entries}


def without_mps_kernel(names):
    """The operations of which no overload has one."""
    overloads = collections.defaultdict(list)
    for overload in _operator_table():
        overloads[overload.partition(".")[0]].append(overload)
    return {n for n in names if not any(_has_kernel(each, "MPS") for each in overloads[n])}


def _has_kernel(name, backend):
    entry = _operator_table()[name]
    keys = {key for group in entry.get("dispatch", ()) for key in group.split(", ")}
    if keys & {backend, "CompositeExplicitAutograd", "CompositeImplicitAutograd"}:
        return True
    if "structured_delegate" in entry:
        return backend in DENSE and _has_kernel(entry["structured_delegate"], backend)
    if "ufunc_inner_loop" in entry or "CompositeExplicitAutogradNonFunctional" in keys:
        return backend == "CUDA" or (backend == "MPS" and "ufunc_inner_loop" not in entry)
    return not keys  # Without a table of its own, an operation is made of others.


class ReadBacks(TorchDispatchMode):
    """Counts, by name, the operations at which the host would wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()
        self._conversions = _Conversions(self.counts)

    def __enter__(self):
        self._conversions.__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._conversions.__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, operation = kwargs or {}, func.overloadpacket
        masked = operation is aten.index and any(t.dtype == torch.bool for t in tensors_in(args[1]))
        unsized = operation is aten.repeat_interleave and kwargs.get("output_size") is None
        if operation in READ_BACKS or masked or unsized:
            self.counts[operation.__name__] += 1
        return func(*args, **kwargs)


class _Conversions(TorchFunctionMode):
    """Counts the ways off the device that, on a CPU, never reach the dispatcher."""

    def __init__(self, counts):
        super().__init__()
        self._counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in ("tolist", "cpu", "numpy", "__array__", "__dlpack__"):
            self._counts[func.__name__] += 1
        return func(*args, **(kwargs or {}))


class TF32(TorchDispatchMode):
    """Keeps 10 mantissa bits of the factors of a float32 product, whenever a GPU would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in PRODUCTS and _allows_tf32():
            args = (*args[:-2], *tree_map_only(torch.Tensor, _to_tf32, args[-2:]))
        return func(*args, **(kwargs or {}))


def _allows_tf32():
    matmul = torch.backends.cuda.matmul
    return matmul.allow_tf32 if OLD else matmul.fp32_precision == "tf32"


def _to_tf32(tensor):
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided:
        return tensor
    return ((tensor.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)
