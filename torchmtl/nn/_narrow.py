"""From a sparse or low-rank head to a smaller network of plain torch modules."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmtl._frames import list_some
from torchmtl._warnings import warn
from torchmtl.nn import _layers
from torchmtl.nn._linear import MultiTaskLinear
from torchmtl.nn._plain_head import is_affine, plain_head, reloadable_head
from torchmtl.nn._pooled import Pooled
from torchmtl.nn._same_outputs import evaluating, run, same_output


class Slot(NamedTuple):
    """The place of a layer: its parent, and its name there."""

    parent: nn.Module
    name: str

    @property
    def module(self) -> Any:
        return getattr(self.parent, self.name)

    def fill(self, module: nn.Module) -> None:
        setattr(self.parent, self.name, module)


@torch.inference_mode(False)  # A new weight learns from autograd whether it is frozen.
@torch.enable_grad()
def narrow(
    *modules: nn.Module, factor: bool | None = None, inputs: Any = None, example: Any = None
) -> Any:
    """A copy of a network without the units that it does not use, with the same outputs.

    The head keeps only the features in `head.support`, and so does the last `nn.Linear` or
    convolution before it. Between them may stand torch's elementwise activations, dropout,
    `PReLU`, batch and instance norms, pooling, upsampling and `Flatten`. After any other layer,
    such as `LayerNorm`, or one that has a hook or is used twice, the units stay, and the small head
    selects its columns. Earlier layers lose the units that the next gives no weight.

    The head becomes an `nn.Linear`, or a `torch.fx` module if it selects columns or returns a dict.
    It scores all tasks and takes no `task=`; it takes a dict if the head's latest input was one.
    It is checked against the head on random features. A head whose own `forward` or hooks give
    other scores stays as it is, with a warning. In a model that has `save_pretrained`, the head
    keeps its shape, so that `from_pretrained` can load it.

    Args:
        modules: An `nn.Sequential`, nested or not, that ends in a `MultiTaskLinear`. Or the layers
            one by one, as in `layer, head = narrow(layer, head)`; whatever a model's `forward`
            does between them must then treat each unit or channel by itself. Or any other model,
            whose heads then select their columns.
        factor: Whether a head of low rank becomes two thin layers, where those are smaller and
            keep every task's scores. None does so under `MaxRank`.
        inputs: The input features or channels that the copy will get, as positions or booleans.
            The first layer must give the others no weight.
        example: An input of the whole model, as in `export_onnx`. The copy is checked on it in
            eval mode. If its outputs differ, it keeps its units; if they still do, it raises.

    Returns:
        Plain torch modules, in the structure given. The originals are not changed.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> head = mtl.MultiTaskLinear(8, 3)
        >>> head.weight.data[:, 2:] = 0
        >>> mtl.narrow(torch.nn.Sequential(torch.nn.Linear(5, 8), torch.nn.ReLU(), head))
        Sequential(
          (0): Linear(in_features=5, out_features=2, bias=True)
          (1): ReLU()
          (2): Linear(in_features=2, out_features=3, bias=True)
        )
    """
    given, is_whole = nn.Sequential(*modules), len(modules) == 1
    given.training = any(module.training for module in modules)
    if inputs is None and not any(_heads(given[-1:])):
        raise TypeError(
            f"The last module is a {type(modules[-1] if modules else None).__name__}, and holds no "
            "MultiTaskLinear. Give a model that holds a head, or the layers that end in one, as in "
            "narrow(layer, head)."
        )
    if example is None:
        return _narrowed(given, factor, inputs, drop=True, checked=False)
    with torch.no_grad(), evaluating(given):
        wanted = run(given[0] if is_whole else given, example)
    for drop in (True, False):
        small = _narrowed(given, factor, None, drop=drop, checked=True)
        if (fault := _fault(small, example, wanted)) is None:
            return small if inputs is None else _narrowed(given, factor, inputs, drop, True)
    raise ValueError(
        f"With a plain head, the model {fault}. It may call its head with task= or read the "
        "head's attributes; serve it without narrow."
    )


def _fault(small: nn.Module, example: Any, wanted: list[tuple[str, Tensor]]) -> str | None:
    try:
        with torch.no_grad(), evaluating(small):
            pairs = list(zip(run(small, example), wanted, strict=True))
    except Exception as error:  # The model's own code runs here.
        return f"fails on the example ({type(error).__name__}: {error})"
    wrong = [name for (_, found), (name, value) in pairs if not same_output(found, value)]
    return f"gives other outputs on the example, as {list_some(wrong)}" if wrong else None


def _narrowed(
    given: nn.Sequential, factor: bool | None, inputs: Any, drop: bool, checked: bool
) -> Any:
    model, is_whole = _layers.copied(given), len(given) == 1
    heads = {slot.module for slot in _heads(model)}
    poolings = [each.pooling for each in model.modules() if isinstance(each, Pooled)]
    for head, pooling in product(heads, poolings):  # A head that was loaded has had no input yet.
        if isinstance(pooling, dict) and isinstance(head.tasks, dict):
            head._takes_dict |= pooling.keys() == head.tasks.keys()
    plain = {head for head in heads if _can_be_replaced(head, checked)}
    # The hooks of the whole model see the same input and output as before.
    chain = list(_chain(model, opened=model[0] if is_whole and inputs is None else None))
    tied, offered = _tied(model), {}
    if drop and chain and (head := chain[-1].module) in plain and head not in tied:
        dimensions = {-1: 0, 1: None}.get(head.dim, -1)
        offered[head] = _drop_units(chain[:-1], head.support, dimensions, tied, is_whole)
    for part in model if drop else ():  # The user's forward may do anything between the parts.
        _drop_inner_units(list(_chain(part)) if _is_chain(part) else [], tied)
    if inputs is not None:
        offered |= _drop_inputs(chain, inputs, plain, tied)

    savers = [each for each in model.modules() if hasattr(each, "save_pretrained")]
    saved_by = {head: saver for saver in savers for head in plain & set(saver.modules())}
    if factor and saved_by:
        warn("from_pretrained cannot load a head that narrow has factored.", UserWarning)
    small = {
        head: reloadable_head(head, saved_by[head])
        if head in saved_by and not factor
        else plain_head(head, offered.get(head), factor)
        for head in plain
    }
    for slot in list(_heads(model)):
        slot.fill(small.get(slot.module, slot.module))
    return model[0] if is_whole else model


def _can_be_replaced(head: MultiTaskLinear, checked: bool) -> bool:
    own = f"The forward or the hooks of this {type(head).__name__}"
    if not is_affine(head):
        warn(
            f"{own} change its scores, so narrow keeps it and its features as they are. Move "
            "that step into a layer before or after the head.",
            UserWarning,
        )
        return False
    if not checked and _layers.is_altered(head, MultiTaskLinear):
        warn(
            f"{own} changed nothing on random features, so narrow leaves them out. Give "
            "example= to check that on an input of yours.",
            UserWarning,
        )
    return True


def _children(parent: nn.Module) -> Iterator[Slot]:
    # named_children() skips a layer's second use.
    for name, _ in parent.named_modules(remove_duplicate=False):
        if name and "." not in name:
            yield Slot(parent, name)


def _is_chain(module: nn.Module) -> bool:
    return isinstance(module, nn.Sequential) and not _layers.is_altered(module, nn.Sequential)


def _chain(parent: nn.Module, opened: nn.Module | None = None) -> Iterator[Slot]:
    """Each layer in the order in which it runs."""
    for slot in _children(parent):
        module = slot.module
        if _is_chain(module) or (module is opened and type(module) is nn.Sequential):
            yield from _chain(module)
        else:
            yield slot


def _heads(model: nn.Module) -> Iterator[Slot]:
    slots = (slot for parent in model.modules() for slot in _children(parent))
    return (slot for slot in slots if isinstance(slot.module, MultiTaskLinear))


def _tied(model: nn.Module) -> set[nn.Module]:
    """The layers that are used twice or share a parameter, which must keep their shape."""
    uses = [module for _, module in model.named_modules(remove_duplicate=False)]
    counts = Counter(each for module in uses for each in (module, *module.parameters(False)))
    return {each for each in uses if any(counts[own] > 1 for own in (each, *each.parameters()))}


def _drop_inner_units(chain: list[Slot], tied: set[nn.Module]) -> None:
    for at, slot in reversed(list(enumerate(chain))):
        if (kind := _layers.affine_kind(slot.module)) is None or slot.module in tied:
            continue
        used = _layers.used_inputs(slot.module)
        if used.any() and not used.all():
            offered = _drop_units(chain[:at], used, _layers.AFFINE[kind], tied, True)
            if offered is not None:
                slot.fill(_layers.resized(slot.module, inputs=offered))


def _drop_units(
    before: list[Slot], used: Tensor, reads: int | None, tied: set[nn.Module], is_whole: bool
) -> Tensor | None:
    """Narrow the layers that feed a reader, if they allow it. Returns the inputs that are left.

    `reads` counts the spatial dimensions of the reader's input; None is channels with any number.
    """
    kinds = [_layers.affine_kind(slot.module) for slot in before]
    start = max((at for at, kind in enumerate(kinds) if kind is not None), default=None)
    if start is None or before[start].module in tied:
        return None
    source, spatial, flat = before[start], before[start + 1 :], []
    dimensions, width = _layers.AFFINE[kinds[start]], len(_layers.matrix(source.module))
    flattens = [at for at, slot in enumerate(spatial) if _layers.is_flatten(slot.module)]
    if dimensions and reads == 0 and (flattens or not is_whole):
        at = min(flattens, default=len(spatial))
        spatial, flat = spatial[:at], spatial[at + 1 :]
        places = max(len(used) // width, 1)  # Flattening gives a channel a feature for each place.
    elif reads == dimensions or (reads is None and dimensions):
        places = 1
    else:
        return None
    if not (_passes(spatial, dimensions, width, tied) and _passes(flat, 0, len(used), tied)):
        return None
    if width * places != len(used):
        raise ValueError(
            f"The {type(source.module).__name__} before the head has {width * places} units, but "
            f"the head takes {len(used)} from it; give the layers whose output the head reads."
        )
    kept = used.view(width, places).any(1).nonzero()[:, 0]
    if len(kept) == 0 and (dimensions or any(type(s.module) in _layers.PER_UNIT for s in spatial)):
        kept = kept.new_zeros(1)  # These layers do not run on zero units.
    offered = (kept[:, None] * places + torch.arange(places, device=kept.device)).flatten()
    source.fill(_layers.resized(source.module, units=kept))
    for slots, units in (spatial, kept), (flat, offered):
        for slot in slots:
            slot.fill(_layers.with_units(slot.module, units))
    return offered


def _passes(slots: list[Slot], dimensions: int, width: int, tied: set[nn.Module]) -> bool:
    return all(
        _layers.passes_units(slot.module, dimensions, width)
        and (slot.module not in tied or _layers.unit_count(slot.module) == 1)
        for slot in slots
    )


def _drop_inputs(
    chain: list[Slot], inputs: Any, heads: Any, tied: set[nn.Module]
) -> dict[Any, Any]:
    """Narrow the layers up to the first with a weight. If that is a head, returns its features."""
    readers = [slot for slot in chain if slot.module in heads or _layers.affine_kind(slot.module)]
    refusal = ValueError(
        "inputs needs a Linear, a convolution or the head as the first layer with a weight, used "
        "once, without hooks, and after layers that keep the inputs apart. From a model with its "
        "own forward give that layer alone, as in narrow(model.first, inputs=...)."
    )
    if not readers or (first := readers[0].module) in tied:
        raise refusal
    used, dimensions = _layers.used_inputs(first), _layers.AFFINE.get(_layers.affine_kind(first), 0)
    before = chain[: chain.index(readers[0])]
    before = [slot for slot in before if dimensions or not _layers.is_flatten(slot.module)]
    if not _passes(before, dimensions, len(used), tied):
        raise refusal
    try:
        kept = torch.arange(len(used), device="cpu")[torch.as_tensor(inputs).cpu()]
    except (IndexError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"inputs must be positions among {len(used)}, or a boolean each."
        ) from error
    lost = set(used.nonzero()[:, 0].tolist()) - set(kept.flatten().tolist())
    if lost or kept.ndim != 1 or len(kept.unique()) < len(kept):
        raise ValueError(
            f"inputs leaves out {list_some(sorted(lost))}, which the first layer uses."
            if lost
            else "inputs must be a flat list that has each position once."
        )
    kept = kept.to(used.device)
    for slot in before:
        slot.fill(_layers.with_units(slot.module, kept))
    if first in heads:
        return {first: kept}
    readers[0].fill(_layers.resized(first, inputs=kept))
    return {}
