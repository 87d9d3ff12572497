"""torch's layers that can do without some of their units, and their copies without them."""

import copy
from typing import Any

from torch import Tensor, nn

from torchmtl._torch_internals import forward_hooks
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


def is_altered(module: nn.Module, kind: Any) -> bool:
    """Whether a subclass, a patch or a hook may make it do something else than `kind` does."""
    from torch.nn.utils import prune  # torch itself does not import it.

    if not all(isinstance(hook, prune.BasePruningMethod) for hook in forward_hooks(module)):
        return True
    return any(
        name in vars(module) or getattr(type(module), name, None) is not getattr(kind, name, None)
        for name in ("__call__", "forward", "_conv_forward")
    )


def affine_kind(module: nn.Module) -> Any:
    """The class in `AFFINE` that the layer acts as, if its units can be taken apart."""
    kind = next((kind for kind in AFFINE if isinstance(module, kind)), None)
    if kind is None or is_altered(module, kind) or getattr(module, "groups", 1) != 1:
        return None
    # A subclass of tensors, such as a quantized weight, may hold more than its entries.
    return kind if type(current(module, "weight")) in (Tensor, nn.Parameter) else None


def matrix(module: nn.Module) -> Tensor:
    """An affine layer's weight, as `(units, inputs, ...)`."""
    weight = current(module, "weight")
    return weight.transpose(0, 1) if getattr(module, "transposed", False) else weight


def used_inputs(module: nn.Module) -> Tensor:
    return (matrix(module) != 0).transpose(0, 1).flatten(1).any(1)


def unit_count(module: nn.Module) -> int:
    """How many units the layer has numbers for; 1 if it has the same for all."""
    return getattr(module, PER_UNIT.get(type(module), ""), 1)


def passes_units(module: nn.Module, dimensions: int, width: int) -> bool:
    """Whether it keeps apart the units of `(rows, width)` with so many spatial dimensions."""
    kind = type(module)
    if is_altered(module, kind) or unit_count(module) not in (1, width):
        return False
    if kind in CHANNELWISE:
        return CHANNELWISE[kind] == dimensions or (kind is nn.BatchNorm1d and dimensions == 0)
    return kind in ELEMENTWISE or kind in PER_UNIT or (kind is nn.Upsample and dimensions > 0)


def is_flatten(module: Any) -> bool:
    is_plain = type(module) is nn.Flatten and not is_altered(module, nn.Flatten)
    return is_plain and (module.start_dim, module.end_dim) == (1, -1)


def linear(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    layer = nn.Linear(1, 1, bias is not None, device="meta")  # This draws no random numbers.
    layer.out_features, layer.in_features = weight.shape
    return with_parameters(layer, weight, bias)


def resized(module: Any, units: Any = slice(None), inputs: Any = slice(None)) -> nn.Module:
    """An affine layer that makes only these units, from only these inputs."""
    kind, weight = affine_kind(module), matrix(module)[units][:, inputs]
    bias = None if module.bias is None else current(module, "bias")[units]
    if kind is nn.Linear:
        return linear(weight, bias).train(module.training)
    names = ["kernel_size", "stride", "padding", "dilation"]
    names.append("output_padding" if module.transposed else "padding_mode")
    options = {name: getattr(module, name) for name in names}
    layer = kind(weight.shape[1], len(weight), bias=bias is not None, device="meta", **options)
    weight = weight.transpose(0, 1).contiguous() if module.transposed else weight
    return with_parameters(layer, weight, bias).train(module.training)


def with_units(module: nn.Module, kept: Tensor) -> nn.Module:
    """A layer that passes its units on, for only these."""
    if unit_count(module) == 1:
        return module
    module = copied(module)
    setattr(module, PER_UNIT[type(module)], len(kept))
    for name, value in module.state_dict(keep_vars=True).items():
        if value.ndim == 1:
            is_parameter = isinstance(value, nn.Parameter)
            setattr(module, name, _parameter(value[kept]) if is_parameter else value[kept])
    return module


def copied(model: nn.Module) -> Any:
    # Pruning leaves a computed weight on its layer, which deepcopy refuses.
    values = (value for module in model.modules() for value in vars(module).values())
    computed = (value for value in values if isinstance(value, Tensor) and not value.is_leaf)
    return copy.deepcopy(model, {id(value): value.detach().clone() for value in computed})


def _parameter(value: Tensor) -> nn.Parameter:
    """It is frozen if the parameters that the value comes from are."""
    return nn.Parameter(value.detach().clone(), value.requires_grad)


def with_parameters(layer: Any, weight: Tensor, bias: Tensor | None) -> Any:
    layer.weight = _parameter(weight)
    if bias is not None:
        layer.bias = _parameter(bias)
    return layer
