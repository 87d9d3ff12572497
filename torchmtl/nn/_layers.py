"""torch's layers that can do without some of their units, and their copies without them."""

import copy
from typing import Any

from torch import Tensor, nn

from torchmtl.nn._stored import current, pruning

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
CHANNELWISE = {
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
CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


def passes_units(module: nn.Module, dimensions: int) -> bool:
    """Whether it keeps apart the units of `(rows, units)` with so many spatial dimensions."""
    kind = type(module)
    if kind in CHANNELWISE:
        return CHANNELWISE[kind] == dimensions or (kind is nn.BatchNorm1d and dimensions == 0)
    return kind in ELEMENTWISE or kind in PER_UNIT


def made_dimensions(module: nn.Module) -> int | None:
    """The spatial dimensions of the units that it makes, each from one row of its weight."""
    if "weight" in vars(module) and pruning(module, "weight") is None:
        return None  # A hook computes its weight, which may be out of date.
    for dimensions, kind in {0: nn.Linear, **CONVOLUTIONS}.items():
        if isinstance(module, kind) and type(module).forward is kind.forward:  # type: ignore[attr-defined]
            return dimensions if getattr(module, "groups", 1) == 1 else None
    return None


def linear(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    layer = nn.Linear(1, 1, bias is not None, device="meta")  # This draws no random numbers.
    layer.out_features, layer.in_features = weight.shape
    return _fill(layer, weight, bias)


def with_rows(module: Any, kept: Tensor) -> nn.Module:
    """A linear layer or a convolution that makes only these units."""
    weight = current(module, "weight")[kept]
    bias = None if module.bias is None else current(module, "bias")[kept]
    if weight.ndim == 2:
        return linear(weight, bias).train(module.training)
    names = ("kernel_size", "stride", "padding", "dilation", "padding_mode")
    options = {name: getattr(module, name) for name in names}
    kind = CONVOLUTIONS[weight.ndim - 2]
    layer = kind(module.in_channels, len(kept), bias=bias is not None, device="meta", **options)
    return _fill(layer, weight, bias).train(module.training)


def with_units(module: nn.Module, kept: Tensor, width: int) -> nn.Module:
    """A layer between that one and the head, for only these of `width` units."""
    count = PER_UNIT.get(type(module))
    if count is None or getattr(module, count) == 1:
        return module
    check_width(module, getattr(module, count), width)
    module = copy.deepcopy(module)
    setattr(module, count, len(kept))
    for name, value in module.state_dict(keep_vars=True).items():
        if value.ndim == 1:
            is_parameter = isinstance(value, nn.Parameter)
            setattr(module, name, _parameter(value[kept]) if is_parameter else value[kept])
    return module


def check_width(module: nn.Module, found: int, width: int) -> None:
    if found != width:
        raise ValueError(
            f"The {type(module).__name__} before the head has {found} units, but the head takes "
            f"{width} from it; give the layers whose output the head reads."
        )


def _parameter(value: Tensor) -> nn.Parameter:
    return nn.Parameter(value.detach().clone())


def _fill(layer: Any, weight: Tensor, bias: Tensor | None) -> Any:
    layer.weight = _parameter(weight)
    if bias is not None:
        layer.bias = _parameter(bias)
    return layer
