"""The processes that share the rows of one problem."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

# Other ranks raise the same kind of error, so that one `except` clause serves them all.
_SHARED_ERRORS = (ValueError, TypeError, MemoryError, NotImplementedError)
# What differs between the reprs of equal objects on two ranks.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+|, device='[^']*'")


class Ranks:
    """Collectives over a process group. In one process each of them is the identity.

    Every rank must make the same calls in the same order. No call modifies its argument.
    """

    def __init__(self, process_group: "dist.ProcessGroup | None" = None) -> None:
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise TypeError(
                f"process_group is {process_group!r}; give a group that this process belongs to, "
                "such as torch.distributed.group.WORLD, or None."
            )
        self._group = process_group
        self.size = 1 if process_group is None else process_group.size()
        self.distributed = self.size > 1

    def sum(self, tensor: Tensor) -> Tensor:
        """The elementwise sum over the ranks."""
        return self._reduce(tensor, dist.ReduceOp.SUM) if self.distributed else tensor

    def max(self, tensor: Tensor) -> Tensor:
        """The elementwise maximum over the ranks."""
        return self._reduce(tensor, dist.ReduceOp.MAX) if self.distributed else tensor

    def first(self, tensor: Tensor) -> Tensor:
        """The value on the group's first rank. Every rank gives the same shape and dtype."""
        if not self.distributed:
            return tensor
        buffer = _buffer(tensor)
        dist.broadcast(buffer, group=self._group, group_src=0)
        return buffer

    def stack(self, tensor: Tensor) -> Tensor:
        """Every rank's tensor along a new first axis. Every rank gives the same shape and dtype."""
        if not self.distributed:
            return tensor[None]
        buffers = [_buffer(tensor) for _ in range(self.size)]
        dist.all_gather(buffers, _buffer(tensor), group=self._group)
        return torch.stack(buffers)

    def gather(self, value: T) -> list[T]:
        """Every rank's small, picklable value, in the order of the ranks."""
        if not self.distributed:
            return [value]
        values: list[Any] = [None] * self.size
        with torch.inference_mode(False):
            dist.all_gather_object(values, value, group=self._group)
        return values

    def check_same(self, what: str, value: object) -> None:
        """Raise on every rank unless all give equal settings; they would wait for each other."""
        if self.distributed and len(set(found := self.gather(_ADDRESS.sub("", repr(value))))) > 1:
            raise ValueError(f"Every rank must give the same {what}, but they give {found}.")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block raises on one.

        The block holds local work only: a rank that had failed would miss a collective in it.
        """
        try:
            yield
        except Exception as error:
            kind = next((kind for kind in _SHARED_ERRORS if isinstance(error, kind)), RuntimeError)
            self.gather((kind, str(error)))
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                kind, message = failure
                raise kind(f"On rank {rank}: {message}")

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        buffer = _buffer(tensor)
        dist.all_reduce(buffer, operation, group=self._group)
        return buffer


def _buffer(tensor: Tensor) -> Tensor:
    """A copy for a collective to overwrite."""
    # Collectives pair entries by their place in memory, and gloo writes from its own thread,
    # which is outside inference mode.
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)
