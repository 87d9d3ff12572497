"""A head as plain torch modules, in a form that loads without this package."""

from typing import Any

import torch
from torch import Tensor, fx, nn

from torchmtl._rank import count_above_rounding, on_host
from torchmtl.nn._layers import linear
from torchmtl.nn._linear import MultiTaskLinear
from torchmtl.nn._stored import current
from torchmtl.regularizers import ask


def plain_head(head: MultiTaskLinear, offered: Tensor | None, factor: bool | None) -> nn.Module:
    """The head for an input that holds only the features `offered`, or else all."""
    weight, used = current(head, "weight"), head.support
    if offered is not None:
        weight, used = weight[:, offered], used[offered]
    # A single column that is left over only keeps the layers before from having none.
    columns = None if used.all() or len(used) == 1 else used.nonzero()[:, 0]
    weight = weight if columns is None else weight[:, columns]
    bias = None if head.bias is None else current(head, "bias")
    if factor is None and head.regularizer is not None:
        factor = any(limit.of == "rank" for limit in ask.limits(head.regularizer))
    layer = _two_thin_layers(weight, bias) if factor else linear(weight, bias)
    is_bare = columns is None and isinstance(head.tasks, int)
    return (layer if is_bare else _wired(layer, columns, head.tasks)).train(head.training)


def _two_thin_layers(weight: Tensor, bias: Tensor | None) -> nn.Module:
    """The weight as a product, if that takes fewer numbers."""
    left, values, right = torch.linalg.svd(on_host(weight), full_matrices=False)
    rank = max(count_above_rounding(values, weight), 1)
    if rank * sum(weight.shape) >= weight.numel():
        return linear(weight, bias)
    directions, loadings = right[:rank], left[:, :rank] * values[:rank]
    first, second = (each.to(weight.dtype).to(weight.device) for each in (directions, loadings))
    return nn.Sequential(linear(first.contiguous(), None), linear(second.contiguous(), bias))


def _wired(layer: nn.Module, columns: Tensor | None, tasks: int | dict[Any, int]) -> fx.GraphModule:
    """The layer on some columns of its input, with its outputs split by task."""
    graph, members = fx.Graph(), dict[str, Any](linear=layer)
    x = graph.placeholder("x")
    if columns is not None:
        members["columns"] = columns
        x = graph.call_function(torch.index_select, (x, -1, graph.get_attr("columns")))
    scores = graph.call_module("linear", (x,))
    if isinstance(tasks, int):
        graph.output(scores)
    else:
        parts: Any = torch.split(fx.Proxy(scores), list(tasks.values()), -1)  # type: ignore[arg-type]
        graph.output({name: parts[i].node for i, name in enumerate(tasks)})
    return fx.GraphModule(members, graph)
