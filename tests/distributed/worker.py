"""What each rank runs. It is apart from the tests so that ranks need not import CVXPY."""

import contextlib
import traceback
import warnings
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmtl as mtl


@dataclass
class Outcome:
    """How one solve ended on one rank."""

    fit: mtl.Solution | None
    error: Exception | None
    trace: str
    warnings: list[str]
    largest_message: int


class Traffic(TorchDispatchMode):
    """Finds the most bytes in one tensor of a collective."""

    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "c10d":
            sizes = [leaf.nbytes for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
            self.largest = max(self.largest, *sizes)
        return func(*args, **(kwargs or {}))


def fail(solution):
    raise ValueError("the callback failed")


def solve_all(rank, cases):
    """`cases` holds, by name, each rank's arguments."""
    return {name: _solve(name, arguments[rank]) for name, arguments in cases.items()}


def _solve(name, arguments):
    traffic = Traffic()
    modes = {"traffic": traffic, "inference": torch.inference_mode(), "meta": torch.device("meta")}
    fit, error, trace = None, None, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with modes.get(name.split()[0], contextlib.nullcontext()):
                fit = mtl.solve(**arguments, process_group=dist.group.WORLD)
        except Exception as raised:
            error, trace = raised, traceback.format_exc()
    return Outcome(fit, error, trace, [str(item.message) for item in caught], traffic.largest)
