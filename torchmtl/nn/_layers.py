"""Dropping unused units from a chain of torch's layers."""

import copy
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmtl._frames import list_some
from torchmtl._torch_internals import FORWARD_METHODS, forward_hooks
from torchmtl.nn._stored import current

# Layers that treat each unit alike and by itself. A subclass might not, so the type must match.
ELEMENTWISE = frozenset(
    getattr(nn, name)
    for name in (
        *("AlphaDropout", "CELU", "Dropout", "ELU", "GELU", "Hardshrink", "Hardsigmoid"),
        *("Hardswish", "Hardtanh", "Identity", "LeakyReLU", "LogSigmoid", "Mish", "RReLU", "ReLU"),
        *("ReLU6", "SELU", "SiLU", "Sigmoid", "Softplus", "Softshrink", "Softsign", "Tanh"),
        *("Tanhshrink", "Threshold"),
    )
)
# Layers that treat each channel by itself, given that it has this many spatial dimensions.
CHANNELWISE = {nn.UpsamplingBilinear2d: 2, nn.UpsamplingNearest2d: 2} | {
    getattr(nn, f"{name}{dimensions}d"): dimensions
    for name in (
        *("AdaptiveAvgPool", "AdaptiveMaxPool", "AvgPool", "LPPool", "MaxPool"),
        *("BatchNorm", "Dropout", "InstanceNorm"),
    )
    for dimensions in (1, 2, 3)
}
# Layers with numbers of their own for each unit, and the attribute that counts the units.
PER_UNIT = {nn.PReLU: "num_parameters", nn.SyncBatchNorm: "num_features"} | {
    kind: "num_features" for kind in CHANNELWISE if "Norm" in kind.__name__
}
# Layers with a weight from each input to each unit, and their spatial dimensions.
AFFINE: dict[Any, int] = {nn.Linear: 0} | {
    getattr(nn, f"{name}{dimensions}d"): dimensions
    for name in ("Conv", "ConvTranspose")
    for dimensions in (1, 2, 3)
}


class Slot(NamedTuple):
    """A layer's place in a chain. One that is used twice or shares a parameter is tied."""

    parent: nn.Sequential
    at: int
    is_tied: bool

    @property
    def module(self) -> Any:
        return self.parent[self.at]

    @property
    def dimensions(self) -> int | None:
        """The spatial dimensions of an affine layer that may change its shape; otherwise None."""
        module, kind = self.module, affine_kind(self.module)
        if kind is None or self.is_tied or is_altered(module, kind):
            return None
        # A subclass of tensors, such as a quantized weight, may hold more than its entries.
        is_plain = type(current(module, "weight")) in (Tensor, nn.Parameter)
        return AFFINE[kind] if is_plain and getattr(module, "groups", 1) == 1 else None

    @property
    def flattens(self) -> bool:
        module = self.module
        is_plain = type(module) is nn.Flatten and not is_altered(module, nn.Flatten)
        return is_plain and (module.start_dim, module.end_dim) == (1, -1)

    def passes(self, dimensions: int, width: int) -> bool:
        """Whether it keeps apart the units of `(rows, width)` with so many spatial dimensions."""
        kind, count = type(self.module), _unit_count(self.module)
        if is_altered(self.module, kind) or (count != 1 and (count != width or self.is_tied)):
            return False
        if kind in CHANNELWISE:
            return CHANNELWISE[kind] == dimensions or (kind is nn.BatchNorm1d and dimensions == 0)
        return kind in ELEMENTWISE or kind in PER_UNIT or (kind is nn.Upsample and dimensions > 0)

    def keep_units(self, kept: Tensor) -> None:
        """Let a layer that passes its units on keep its numbers for only these."""
        if _unit_count(module := self.module) == 1:
            return
        setattr(module, PER_UNIT[type(module)], len(kept))
        for name, value in module.state_dict(keep_vars=True).items():
            if value.ndim == 1:
                is_parameter = isinstance(value, nn.Parameter)
                setattr(module, name, _parameter(value[kept]) if is_parameter else value[kept])

    def resize(self, units: Any = slice(None), inputs: Any = slice(None)) -> None:
        """Replace an affine layer by one that makes only these units, from only these inputs."""
        module, kind = self.module, affine_kind(self.module)
        weight = _matrix(module)[units][:, inputs]
        bias = None if module.bias is None else current(module, "bias")[units]
        options = {}
        if kind is not nn.Linear:
            names = ["kernel_size", "stride", "padding", "dilation", "output_padding"]
            names = names if module.transposed else [*names[:-1], "padding_mode"]
            options = {name: getattr(module, name) for name in names}
        self.parent[self.at] = affine(weight, bias, kind, **options).train(module.training)


def chain_of(parent: Any, tied: Collection[nn.Module]) -> Iterator[Slot]:
    """Each layer in the order in which it runs, through nested chains."""
    for at, module in enumerate(parent):
        if is_chain(module):
            yield from chain_of(module, tied)
        else:
            yield Slot(parent, at, module in tied)


def is_chain(module: nn.Module) -> bool:
    return isinstance(module, nn.Sequential) and not is_altered(module, nn.Sequential)


def tied_layers(model: nn.Module) -> set[nn.Module]:
    """The layers that are used twice or share a parameter."""
    uses = [module for _, module in model.named_modules(remove_duplicate=False)]
    counts = Counter(each for module in uses for each in (module, *module.parameters(False)))
    return {each for each in uses if any(counts[own] > 1 for own in (each, *each.parameters()))}


def drop_units(before: list[Slot], used: Tensor, reads: int | None, whole: bool) -> Tensor | None:
    """Narrow the layers that feed a reader, if they allow it. Returns the inputs that are left.

    Args:
        before: The layers before the reader.
        used: Which of its inputs the reader uses.
        reads: The spatial dimensions of its input. None is channels with any number.
        whole: Whether these are all the layers. If not, the user's code may pool or flatten.
    """
    affine_at = [at for at, slot in enumerate(before) if slot.dimensions is not None]
    if not affine_at:
        return None
    source, *spatial = before[affine_at[-1] :]
    dimensions, width = source.dimensions or 0, len(_matrix(source.module))
    flat: list[Slot] = []
    flatten_at = next((at for at, slot in enumerate(spatial) if slot.flattens), len(spatial))
    if dimensions and reads == 0 and (flatten_at < len(spatial) or not whole):
        spatial, flat = spatial[:flatten_at], spatial[flatten_at + 1 :]
        pixels = max(len(used) // width, 1)  # Flattening gives a channel a feature for each.
    elif reads == dimensions or (reads is None and dimensions):
        pixels = 1
    else:
        return None
    passing = [slot.passes(dimensions, width) for slot in spatial]
    if not all(passing + [slot.passes(0, len(used)) for slot in flat]):
        return None
    if width * pixels != len(used):
        raise ValueError(
            f"The {type(source.module).__name__} before the head has {width * pixels} units, but "
            f"the head takes {len(used)} from it; give the layers whose output the head reads."
        )
    kept = used.view(width, pixels).any(1).nonzero()[:, 0]
    if len(kept) == 0 and (dimensions or any(type(slot.module) in PER_UNIT for slot in spatial)):
        kept = kept.new_zeros(1)  # These layers do not run on zero units.
    inputs = (kept[:, None] * pixels + torch.arange(pixels, device=kept.device)).flatten()
    source.resize(units=kept)
    for slot in spatial:
        slot.keep_units(kept)
    for slot in flat:
        slot.keep_units(inputs)
    return inputs


def drop_inner_units(chain: list[Slot]) -> None:
    """From the last layer to the first, drop the units to which the next gives no weight."""
    for at, slot in reversed(list(enumerate(chain))):
        if slot.dimensions is None or (used := _used_inputs(slot.module)).all() or not used.any():
            continue
        if (inputs := drop_units(chain[:at], used, slot.dimensions, whole=True)) is not None:
            slot.resize(inputs=inputs)


def drop_inputs(chain: list[Slot], inputs: Any, heads: Collection[nn.Module]) -> dict[Any, Tensor]:
    """Narrow the layers up to the first with a weight. If that is a head, returns its features."""
    refusal = ValueError(
        "inputs needs a Linear, a convolution or the head as the first layer with a weight, used "
        "once, without hooks, and after layers that keep the inputs apart. From a model with its "
        "own forward give that layer alone, as in narrow(model.first, inputs=...)."
    )
    first = next((s for s in chain if s.module in heads or s.dimensions is not None), None)
    if first is None or first.is_tied:
        raise refusal
    used, dimensions = _used_inputs(first.module), first.dimensions or 0
    before = [slot for slot in chain[: chain.index(first)] if dimensions or not slot.flattens]
    if not all(slot.passes(dimensions, len(used)) for slot in before):
        raise refusal
    kept = _read_inputs(inputs, used)
    for slot in before:
        slot.keep_units(kept)
    if first.module in heads:
        return {first.module: kept}
    first.resize(inputs=kept)
    return {}


def is_altered(module: nn.Module, kind: Any) -> bool:
    """Whether a subclass, a patch or a hook may make it do something else than `kind` does."""
    from torch.nn.utils import prune  # torch itself does not import it.

    if not all(isinstance(hook, prune.BasePruningMethod) for hook in forward_hooks(module)):
        return True
    return any(
        name in vars(module) or getattr(type(module), name, None) is not getattr(kind, name, None)
        for name in FORWARD_METHODS
    )


def affine(weight: Tensor, bias: Tensor | None, kind: Any = nn.Linear, **options: Any) -> nn.Module:
    """A layer with copies of this weight, `(units, inputs, ...)`, and bias."""
    # On meta it draws no random numbers. Its constructor would warn of a size of 0.
    sizes = (1, 1) if kind is nn.Linear else (weight.shape[1], len(weight))
    layer = kind(*sizes, bias=False, device="meta", **options)
    if kind is nn.Linear:
        layer.out_features, layer.in_features = weight.shape
    elif layer.transposed:
        weight = weight.transpose(0, 1).contiguous()
    layer.weight, layer.bias = _parameter(weight), None if bias is None else _parameter(bias)
    return layer


def copied(model: nn.Module) -> Any:
    # Pruning leaves a computed weight on its layer, which deepcopy refuses.
    values = (value for module in model.modules() for value in vars(module).values())
    computed = (value for value in values if isinstance(value, Tensor) and not value.is_leaf)
    return copy.deepcopy(model, {id(value): value.detach().clone() for value in computed})


def _read_inputs(inputs: Any, used: Tensor) -> Tensor:
    try:
        kept = torch.arange(len(used), device="cpu")[torch.as_tensor(inputs).cpu()]
    except (IndexError, RuntimeError, TypeError) as error:
        message = f"inputs must be positions among {len(used)}, or a boolean each."
        raise ValueError(message) from error
    if lost := sorted(set(used.nonzero()[:, 0].tolist()) - set(kept.flatten().tolist())):
        raise ValueError(f"inputs leaves out {list_some(lost)}, which the first layer uses.")
    if kept.ndim != 1 or len(kept.unique()) < len(kept):
        raise ValueError("inputs must be a flat list that has each position once.")
    return kept.to(used.device)


def affine_kind(module: nn.Module) -> Any:
    return next((kind for kind in AFFINE if isinstance(module, kind)), None)


def _matrix(module: nn.Module) -> Tensor:
    """An affine layer's weight, as `(units, inputs, ...)`."""
    weight = current(module, "weight")
    return weight.transpose(0, 1) if getattr(module, "transposed", False) else weight


def _used_inputs(module: nn.Module) -> Tensor:
    return (_matrix(module) != 0).transpose(0, 1).flatten(1).any(1)


def _unit_count(module: nn.Module) -> int:
    """How many units the layer has numbers for; 1 if it has the same for all."""
    return getattr(module, PER_UNIT.get(type(module), ""), 1)


def _parameter(value: Tensor) -> nn.Parameter:
    """It is frozen if the parameters that the value comes from are."""
    return nn.Parameter(value.detach().clone(), value.requires_grad)
