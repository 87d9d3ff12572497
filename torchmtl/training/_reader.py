"""What a model's head receives, with the labels that go with it."""

import inspect
import random
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from torchmtl.data import Ranks
from torchmtl.nn import MultiTaskLinear
from torchmtl.training._batch import (
    Batch,
    Keywords,
    as_rows,
    call,
    join_batches,
    on_device,
    read_batch,
    weighed,
)
from torchmtl.training._each_row import Weighted, each_row_once, length_of
from torchmtl.training._undisturbed import evaluating, first_ranks_statistics, own_random_streams


class Amount(NamedTuple):
    """Reading ends at so many rows of all ranks, or batches of each, but not below the fewest."""

    rows: int | None = None
    batches: int | None = None
    fewest_rows: int = 0

    def reached(self, rows: int, batches: int) -> bool:
        if self.rows is not None and rows >= self.rows:
            return True
        return self.batches is not None and batches >= self.batches and rows >= self.fewest_rows


class Reader:
    """Runs a model over batches, and keeps the inputs of its head."""

    def __init__(
        self,
        model: nn.Module,
        head: MultiTaskLinear | None,
        read: Callable[[Any], Any] | None,
        forward: Callable[[Batch], Any] | None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model is a {type(model).__name__}; give a torch.nn.Module.")
        for name, function in ("read", read), ("forward", forward):
            if function is not None and not callable(function):
                raise TypeError(f"{name} is {function!r}; give a function of one batch, or None.")
        self.model, self.head = _unwrapped(model), find_head(model, head)
        self._read, self._forward = read, forward

    def rows(
        self, batches: Iterable[Any], ranks: Ranks, amount: Amount, seed: int = 0
    ) -> tuple[Batch, int]:
        """This rank's rows with features for inputs, and the number of batches that held them."""
        device = next(self.head.parameters()).device
        found: list[Batch] = []
        sharded = _sharded_modules(self.model)
        with (
            torch.no_grad(),
            evaluating(self.model),
            own_random_streams(seed, device),
            first_ranks_statistics(self.model, ranks),
        ):
            wanted = self._until(amount, found, _drawn(batches, amount, seed), ranks, device)
            try:
                if sharded and ranks.distributed:
                    self._run_in_step(wanted, found, ranks)
                else:
                    with ranks.together():
                        for batch, weights in wanted:
                            found.append(self._with_features(batch, weights))
            finally:
                for module in sharded:
                    module.reshard()  # With no backward pass to come, the root stays gathered.
        with ranks.together():
            if not found:
                raise ValueError(
                    "batches is empty. Give every rank some rows, in a loader or a list: an "
                    "iterator is empty after one pass."
                )
            return join_batches(found), len(found)

    def _until(
        self,
        amount: Amount,
        found: list[Batch],
        drawn: Iterable[Any],
        ranks: Ranks,
        device: torch.device,
    ) -> Iterator[tuple[Batch, Tensor | None]]:
        """The batches, read, until those in `found` are this rank's share of the amount."""
        count = 0
        for item in drawn:
            weights = None
            while isinstance(item, Weighted):
                item, weights = item.batch, weights if item.weights is None else item.weights
            batch = read_batch(item if self._read is None else self._read(item))
            if batch.y is None:
                raise ValueError(
                    "A batch has no labels. Give (x, y), or a dict with 'labels', or read= with a "
                    "function that makes such a batch."
                )
            yield on_device(batch, device), weights
            count += len(found[-1].x)
            if amount.reached(count * ranks.size, len(found)):
                return

    def _run_in_step(
        self, wanted: Iterator[tuple[Batch, Tensor | None]], found: list[Batch], ranks: Ranks
    ) -> None:
        """A sharded forward pass needs every rank, so one that has run out repeats a batch."""
        last = None
        while True:
            with ranks.together():
                new = next(wanted, None)
            last = new or last
            more, able = zip(*ranks.gather((new is not None, last is not None)), strict=True)
            if last is None or not any(more) or not all(able):
                return
            with ranks.together():
                rows = self._with_features(*last)
            if new is not None:
                found.append(rows)

    def _with_features(self, batch: Batch, weights: Tensor | None) -> Batch:
        calls: list[tuple[Tensor, Any]] = []

        def keep(head: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            given = {**dict(zip(("x", "task"), args, strict=False)), **kwargs}
            # A view, such as the first token's, would keep all the tokens in memory.
            calls.append((given["x"].detach().clone(), given.get("task")))

        # Compiled code would miss the hook, or be compiled again for it.
        with self.head.register_forward_pre_hook(keep, with_kwargs=True), _eagerly():
            (self._forward or self._call_model)(batch)
        if len(calls) != 1:
            raise ValueError(
                f"The head was called {len(calls)} times for one batch, so its rows cannot be "
                "matched with the labels. Give forward= a function that calls it once."
            )
        ((features, task),) = calls
        rows = tuple(features.shape[:-1])
        batch = batch._replace(x=features, task=task if batch.task is None else batch.task)
        return on_device(as_rows(weighed(batch, weights, rows), rows), features.device)

    def _call_model(self, batch: Batch) -> Any:
        if isinstance(self.model, nn.Sequential) and isinstance(batch.x, Keywords):
            return self.model(batch.x)  # It passes one argument on.
        takes, more = inspect.signature(self.model.forward).parameters, {}
        if "task" in takes and batch.task is not None:
            more["task"] = batch.task
        if "labels" in takes and takes["labels"].default is inspect.Parameter.empty:
            more["labels"] = batch.y
        return call(self.model, batch.x, **more)


def find_head(model: nn.Module, head: MultiTaskLinear | None = None) -> MultiTaskLinear:
    """The model's only head, or the given one."""
    heads = {name: m for name, m in model.named_modules() if isinstance(m, MultiTaskLinear)}
    if head is not None:
        if not any(head is own for own in heads.values()):
            raise ValueError(f"head must be one of the model's MultiTaskLinear, {list(heads)}.")
        return head
    if len(heads) != 1:
        raise ValueError(
            f"model has the heads {list(heads)}; choose one with head=."
            if heads
            else f"model is a {type(model).__name__} with no MultiTaskLinear in it."
        )
    return next(iter(heads.values()))


def _drawn(batches: Iterable[Any], amount: Amount, seed: int) -> Iterable[Any]:
    """The batches; for a sample in a random order, wherever they can be read in any."""
    if isinstance(batches, DataLoader):
        # A sampler without a length may never end, and a batch has a row at least.
        most = amount.rows or amount.batches
        return each_row_once(batches, most if length_of(batches) is None else None, seed)
    if amount != Amount() and isinstance(batches, Sequence):
        order = random.Random(seed).sample(range(len(batches)), len(batches))
        return (batches[position] for position in order)
    return batches


def _unwrapped(model: nn.Module) -> nn.Module:
    """DDP would overwrite buffers and wait for the other ranks in each forward pass."""
    while True:
        if isinstance(model, DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif (original := dict(model.named_children()).get("_orig_mod")) is not None:
            model = original
        else:
            return model


def _sharded_modules(model: nn.Module) -> list[Any]:
    # Nothing is sharded until someone has imported this slow module.
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    return [module for module in model.modules() if isinstance(module, kind)]


def _eagerly() -> Any:
    compiled = "torch._dynamo" in sys.modules and not torch.compiler.is_compiling()
    return torch.compiler.set_stance("force_eager") if compiled else nullcontext()
