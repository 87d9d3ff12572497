"""What a model's head receives, with the labels that go with it."""

import inspect
import math
import random
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import product
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from torchmtl._torch_internals import compiler_is_imported, uncompiled
from torchmtl.data import Ranks
from torchmtl.losses import resolve_losses
from torchmtl.nn import MultiTaskLinear, evaluating
from torchmtl.training._batch import (
    Batch,
    Keywords,
    as_rows,
    call,
    for_task,
    on_device,
    read_batch,
    weighed,
)
from torchmtl.training._each_row import WeightedBatch, each_row_once, length_of
from torchmtl.training._options import Options
from torchmtl.training._sample import DEFAULT_CAPACITY, Groups, ReadLimit, RowSample
from torchmtl.training._undisturbed import first_ranks_statistics, own_random_streams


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
        _refuse_tied(self.model, self.head)

    def rows(
        self, batches: Any, options: Options, limit: ReadLimit, step: int | None, seed: int = 0
    ) -> tuple[Batch, int]:
        """This rank's rows with features for inputs, and the number of batches that held them."""
        sample = self.sample(batches, options, limit, seed, self._features)
        with Ranks(options.group).together():
            rows = sample.joined(reweigh=options.of_the_data["reduction"] != "task_mean")
            self.check_finite(rows.x, step)
        return rows, sample.n_batches

    def sample(
        self,
        batches: Any,
        options: Options,
        limit: ReadLimit,
        seed: int,
        run: Callable[[Batch, Tensor | None], Groups],
    ) -> RowSample:
        """What `run` makes of this rank's batches and their sampler's weights."""
        device, ranks = next(self.head.parameters()).device, Ranks(options.group)
        capacity = DEFAULT_CAPACITY if limit.rows == math.inf else limit.rows
        sample = RowSample(capacity / ranks.size, options.of_the_data.get("ignore_index"))
        sharded = _sharded_modules(self.model)
        in_step = ranks if sharded else Ranks()
        with (
            torch.no_grad(),
            evaluating(self.model),
            own_random_streams(seed, device),
            first_ranks_statistics(self.model, ranks),
            ranks.together(),
        ):
            wanted = self._batches(batches, options, limit, seed, sample)
            try:
                for (batch, weights), is_new in _in_lockstep(wanted, in_step):
                    with in_step.together():
                        groups = run(on_device(batch, device), weights)
                        if is_new:
                            sample.add(groups)
            finally:
                for module in sharded:
                    module.reshard()  # With no backward pass to come, the root stays gathered.
            if not sample.n_batches:
                raise ValueError(
                    "batches is empty. Give every rank some rows, in a loader or a list: an "
                    "iterator is empty after one pass."
                )
        return sample

    def run(self, batch: Batch) -> Any:
        """The model's output. Compiled code would miss a hook, or be compiled again for it."""
        compiled = compiler_is_imported() and not torch.compiler.is_compiling()
        with torch.compiler.set_stance("force_eager") if compiled else nullcontext():
            return (self._forward or self._call_model)(batch)

    def check_finite(self, x: Tensor, step: int | None) -> None:
        if not (x.coalesce().values() if x.is_sparse else x).isfinite().all():
            raise ValueError(
                f"The backbone of this {type(self.model).__name__} gave NaN or infinite "
                f"features{'' if step is None else f' at step {step}'}. Check the inputs; if they "
                "are finite, training has diverged or overflowed, so lower the learning rate."
            )

    def _batches(
        self, batches: Any, options: Options, limit: ReadLimit, seed: int, sample: RowSample
    ) -> Iterator[tuple[Batch, Tensor | None]]:
        """Each loader's batches, until the growing sample has that loader's share of the limit."""
        loaders, n_ranks = each_loader(batches), Ranks(options.group).size
        losses = resolve_losses(options.of_the_data["loss"])
        for key, loader in loaders.items():
            most_rows, most_batches = limit.rows / len(loaders), limit.batches / len(loaders)
            if length_of(loader) is None:
                most_batches = min(most_batches, limit.of_streams)
            rows_before = sample.n_rows
            for n_read, drawn in enumerate(_drawn(loader, most_rows, most_batches, seed), 1):
                item, weights = drawn if isinstance(drawn, WeightedBatch) else (drawn, None)
                batch = read_batch(item if self._read is None else self._read(item))
                if batch.y is None:
                    raise ValueError(
                        "A batch has no labels. Give (x, y), or a dict with 'labels', or read= "
                        "with a function that makes such a batch."
                    )
                yield for_task(batch, key, self.head.tasks, losses), weights
                n_rows = (sample.n_rows - rows_before) * n_ranks
                if n_rows >= most_rows or (n_read >= most_batches and n_rows >= limit.fewest_rows):
                    break

    def _features(self, batch: Batch, weights: Tensor | None) -> Groups:
        calls, dim = [], self.head.dim

        def keep(head: nn.Module, args: Any, kwargs: dict[str, Any], scores: Any) -> Any:
            given = {**dict(zip(("x", "task"), args, strict=False)), **kwargs}
            on_tokens = isinstance(scores, Tensor) and scores.ndim == 3 and dim in (-1, 2)
            if on_tokens:  # Noise tells apart the tokens, of which the model may keep one.
                scores = scores + 1e-3 * torch.randn_like(scores, dtype=torch.float32)
            calls.append((given["x"], given.get("task"), scores if on_tokens else None))
            return scores

        with self.head.register_forward_hook(keep, with_kwargs=True):
            output = self.run(batch)
        if len(calls) != 1:
            raise ValueError(
                f"The head was called {len(calls)} times for one batch, so its rows cannot be "
                "matched with the labels. Give forward= a function that calls it once."
            )
        ((x, task, scores),) = calls
        x = x if scores is None else _kept_tokens(x, scores, output)
        batch = batch._replace(x=x, task=task if batch.task is None else batch.task)
        groups: Groups = {}
        for names, own in _by_input(batch).items():
            if own.x.layout != torch.strided:  # Of the sparse layouts, only COO can be joined.
                own = own._replace(x=own.x.to_sparse_coo())
            rows = tuple(own.x.movedim(dim, -1).shape[:-1])
            flat = as_rows(weighed(own, weights, rows), rows, dim)
            n_items = rows[0] if rows else 1
            groups[names] = on_device(flat._replace(x=flat.x.detach()), own.x.device), n_items
        return groups

    def _call_model(self, batch: Batch) -> Any:
        if isinstance(self.model, nn.Sequential) and isinstance(batch.x, Keywords):
            return self.model(batch.x)  # It passes one argument on.
        takes, more = inspect.signature(self.model.forward).parameters, {}
        if "task" in takes and batch.task is not None:
            more["task"] = batch.task
        if "labels" in takes and takes["labels"].default is inspect.Parameter.empty:
            more["labels"] = batch.y
        return call(self.model, batch.x, **more)


def find_head(model: nn.Module, head: nn.Module | None = None) -> MultiTaskLinear:
    """The model's only head, or the given one. Of the copies that peft keeps, the one it trains."""
    modules = dict(model.named_modules())
    heads = {name: own for name, own in modules.items() if isinstance(own, MultiTaskLinear)}
    # peft puts a wrapper in the head's place, with the head as it was and a copy for each adapter.
    for name in [name for name in heads if name.rpartition(".")[2] == "original_module"]:
        wrapper: Any = modules[name.rpartition(".")[0]]
        copies = getattr(wrapper, "modules_to_save", {})
        if active := next((copies[key] for key in copies if key in wrapper.active_adapters), None):
            inside = set(wrapper.modules())
            heads = {key: own for key, own in heads.items() if own is active or own not in inside}
            head = active if any(head is own for own in inside) else head
    if head is not None:
        if not any(head is own for own in heads.values()):
            raise ValueError(f"head must be one of the model's MultiTaskLinear, {list(heads)}.")
        return cast(MultiTaskLinear, head)
    if len(heads) != 1:
        raise ValueError(
            f"model has the heads {list(heads)}; choose one with head=."
            if heads
            else f"model is a {type(model).__name__} with no MultiTaskLinear in it."
        )
    return next(iter(heads.values()))


def each_loader(batches: Any) -> Mapping[Any, Any]:
    return batches if isinstance(batches, Mapping) else {None: batches}


def _refuse_tied(model: nn.Module, head: MultiTaskLinear) -> None:
    of_heads = {m for h in model.modules() if isinstance(h, MultiTaskLinear) for m in h.modules()}
    for name, module in model.named_modules():
        pairs = product(head.parameters(), module.parameters(recurse=False))
        if module not in of_heads and any(_share_memory(*pair) for pair in pairs):
            raise ValueError(
                f"The head shares a parameter with the layer {name!r}, so a solve would change the "
                "features that it solved for. Give the head a weight of its own."
            )


def _share_memory(first: Tensor, second: Tensor) -> bool:
    """Whether they are one or overlap. Neighbours in one flat buffer do not."""
    (start, end), (other_start, other_end) = _addresses(first), _addresses(second)
    overlap = max(start, other_start) < min(end, other_end)
    return first is second or (overlap and first.device == second.device)


def _addresses(tensor: Tensor) -> tuple[int, int]:
    """Where its memory starts and ends. A lazy, sharded or sparse parameter has none to show."""
    if type(tensor) is not nn.Parameter or tensor.layout != torch.strided or not tensor.data_ptr():
        return 0, 0
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size()


def _by_input(batch: Batch) -> dict[Hashable, Batch]:
    """The batch split by the head's inputs, each under the names of the tasks that read it."""
    x, y, _, weights = batch
    if not isinstance(x, Mapping):
        return {frozenset(y) if isinstance(y, Mapping) else None: batch}
    if not isinstance(y, Mapping) and len(x) == 1:
        y = dict.fromkeys(x, y)
    if not isinstance(y, Mapping) or not set(y) <= set(x):
        raise ValueError(f"The head got inputs for {list(x)}; give a dict of labels for those.")
    groups: dict[Hashable, Batch] = {}
    for inputs in {id(x[name]): x[name] for name in y}.values():
        labels, own = {name: y[name] for name in y if x[name] is inputs}, weights
        if isinstance(weights, Mapping):
            own = {name: weights[name] for name in labels if name in weights}
        groups[frozenset(labels)] = Batch(inputs, labels, None, own)
    return groups


def _kept_tokens(x: Tensor, scores: Tensor, output: Any) -> Tensor:
    """A decoder's classifier scores all tokens and returns the scores of one: that one's input."""
    outputs = output.values() if isinstance(output, Mapping) else output
    for kept in outputs if isinstance(output, Mapping | tuple | list) else [output]:
        if isinstance(kept, Tensor) and kept.shape == (len(scores), scores.shape[2]):
            found, token = (scores == kept[:, None]).all(2).max(1)
            if found.all():
                return x[torch.arange(len(x), device=x.device), token]
    return x


def _drawn(batches: Any, most_rows: float, most_batches: float, seed: int) -> Iterable[Any]:
    """The batches; for a sample in a random order, wherever they can be read in any."""
    most = most_batches if most_rows == math.inf else most_rows  # A batch has a row at least.
    if isinstance(batches, DataLoader):
        endless = length_of(batches) is None and most < math.inf
        return each_row_once(batches, math.ceil(most) if endless else None, seed)
    if most < math.inf and isinstance(batches, Sequence):
        order = random.Random(seed).sample(range(len(batches)), len(batches))
        return (batches[position] for position in order)
    return batches


def _in_lockstep(batches: Iterator[Any], ranks: Ranks) -> Iterator[tuple[Any, bool]]:
    """Each batch, and whether it is new.

    A sharded forward pass needs every rank, so one that has run out repeats its last batch.
    """
    last = None
    while True:
        with ranks.together():
            new = next(batches, None)
        last = new or last
        more, able = zip(*ranks.gather((bool(new), bool(last))), strict=True)
        if not any(more) or not all(able):
            return
        yield last, bool(new)


def _unwrapped(model: nn.Module) -> nn.Module:
    """DDP would overwrite buffers and wait for the other ranks in each forward pass."""
    is_parallel = isinstance(model, DistributedDataParallel | nn.DataParallel)
    inner: Any = model.module if is_parallel else uncompiled(model)
    return model if inner is model else _unwrapped(inner)


def _sharded_modules(model: nn.Module) -> list[Any]:
    # Nothing is sharded until someone has imported this slow module.
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    return [module for module in model.modules() if isinstance(module, kind)]
