"""A head as plain torch modules, in a form that loads without this package."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.nn import functional

from torchmtl._rank import on_host
from torchmtl._warnings import warn
from torchmtl.nn._layers import affine, copied
from torchmtl.nn._linear import MultiTaskLinear
from torchmtl.nn._same_outputs import evaluating, is_close, leaves
from torchmtl.nn._stored import current
from torchmtl.regularizers import ask

# Random features of these sizes and batch shapes show a clamp or a pooling in a head's own code.
PROBES = {1e-2: (32,), 1.0: (8, 4), 1e4: (4, 4, 2)}


def is_affine(head: MultiTaskLinear) -> bool:
    """Whether the head gives xWᵀ + b now and in eval mode, whatever its class and its hooks."""
    plain = plain_head(head, None, False)
    if head.training and not _same_scores(plain, head, None):
        return False
    with evaluating(head):
        return _same_scores(plain, head, None)


def plain_head(head: MultiTaskLinear, offered: Tensor | None, factor: bool | None) -> nn.Module:
    """The head for an input that holds only the features `offered`, or else all."""
    weight, bias, used = current(head, "weight"), current(head, "bias"), head.support
    if offered is not None:
        weight, used = weight[:, offered], used[offered]
    # A single column that is left over only keeps the layers before from having none.
    columns = None if used.all() or len(used) == 1 else used.nonzero()[:, 0]
    weight = weight if columns is None else weight[:, columns]
    if factor is None and head.regularizer is not None:
        factor = any(limit.of == "rank" for limit in ask.limits(head.regularizer))
    if factor and (factors := _thin_factors(weight)):
        layers = nn.Sequential(affine(factors[0], None), affine(factors[1], bias))
        if _same_scores(small := _as_module(head, layers, columns), head, offered):
            return small
    return _as_module(head, affine(weight, bias), columns)


def reloadable_head(head: MultiTaskLinear, model: nn.Module) -> nn.Module:
    """The head with all its columns, and with the state dict that the model's class builds."""
    weight, bias = current(head, "weight"), current(head, "bias")
    is_stock = type(model).__module__.startswith("transformers.")
    if is_stock and head.dim == 1 and isinstance(head.tasks, int):  # A segmentation model's.
        return affine(weight[..., None, None], bias, nn.Conv2d, kernel_size=1).train(head.training)
    if head.parts and not is_stock:
        warn("narrow sums the head's parts; from_pretrained must build it as one.", UserWarning)
    return _as_module(head, affine(weight, bias), None, inline=True)


def _thin_factors(weight: Tensor) -> list[Tensor]:
    """Two factors with fewer numbers that give every row and column to within its own rounding."""
    matrix = on_host(weight)
    if not matrix.any() or not matrix.isfinite().all():
        return []
    # Tasks and features may be in any units, so each row and column is scaled to length 1.
    rows = matrix.norm(dim=1, keepdim=True)
    matrix = (matrix / rows).nan_to_num()
    columns = matrix.norm(dim=0)
    left, values, right = torch.linalg.svd((matrix / columns).nan_to_num(), full_matrices=False)
    # Entry j of a row or column is its squared error at rank j.
    errors = (torch.cat([left, right.T]) * values).square().flip(1).cumsum(1).flip(1)
    computed = torch.finfo(torch.promote_types(weight.dtype, torch.float32)).eps
    tol = torch.finfo(weight.dtype).eps + 8 * math.sqrt(max(weight.shape)) * computed
    lost = errors > tol**2 * errors[:, :1]
    rank = int(lost[torch.cat([rows[:, 0], columns]) > 0].any(0).sum())
    if rank * sum(weight.shape) >= weight.numel():
        return []
    factors = right[:rank] * columns, rows * left[:, :rank] * values[:rank]
    stored = (each.to(weight.dtype).to(weight.device).contiguous() for each in factors)
    return [each.requires_grad_(weight.requires_grad) for each in stored]


@torch.no_grad()
def _same_scores(small: nn.Module, head: MultiTaskLinear, offered: Tensor | None) -> bool:
    """Each output is compared by itself, in float64, which no autocast or TF32 touches."""
    tol, dim = max(1e-4, 3 * torch.finfo(head.weight.dtype).eps), head.dim
    small, head = (copied(each).cpu().double() for each in (small, head))
    generator, columns = torch.Generator().manual_seed(0), ... if offered is None else offered.cpu()
    names: Any = head.tasks if head._takes_dict else None

    def scores(module: nn.Module, x: Tensor) -> dict[str, Tensor]:
        x = x.movedim(-1, dim)
        output = module(x if names is None else dict.fromkeys(names, x))
        return {name: z.movedim(dim, -1).flatten(0, -2) for name, z in leaves(output)}

    for scale, rows in PROBES.items():
        if len(rows) < max(dim, -dim - 1):
            continue
        shape = *rows, head.in_features
        x = scale * torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        found = scores(small, x.movedim(-1, 0)[columns].movedim(0, -1))
        try:
            wanted = scores(head, x)
        except Exception:  # A subclass or a hook wants other inputs than a head's.
            return False
        if list(found) != list(wanted):
            return False
        if not all(is_close(found[name], wanted[name], tol, dim=0) for name in wanted):
            return False
    return True


def _as_module(
    head: MultiTaskLinear, layer: nn.Module, columns: Tensor | None, inline: bool = False
) -> nn.Module:
    """The layer on some columns of the head's input, with its outputs split by task.

    With `inline`, the result holds the layer's parameters under their own names.
    """
    tasks, dim = head.tasks, head.dim
    if columns is None and isinstance(tasks, int) and dim == -1:
        return layer.train(head.training)
    graph = fx.Graph()
    members: dict[str, Any] = dict(layer.named_parameters()) if inline else {"linear": layer}
    members |= {} if columns is None else {"columns": columns}
    call: Callable[..., Any] = graph.call_function

    def scores(x: fx.Node) -> Any:
        if columns is not None:
            x = call(torch.index_select, (x, dim, graph.get_attr("columns")))
        x = x if dim == -1 else call(torch.movedim, (x, dim, -1))
        if inline:
            z = call(functional.linear, (x, *map(graph.get_attr, members)))
        else:
            z = graph.call_module("linear", (x,))
        z = z if dim == -1 else call(torch.movedim, (z, -1, dim))
        return z if isinstance(tasks, int) else call(torch.split, (z, list(tasks.values()), dim))

    x = graph.placeholder("x")
    if isinstance(tasks, int):
        graph.output(scores(x))
    else:
        shared, names = None if head._takes_dict else scores(x), list(map(_literal, tasks))
        parts = {name: shared or scores(call(operator.getitem, (x, name))) for name in names}
        graph.output({n: call(operator.getitem, (parts[n], at)) for at, n in enumerate(names)})
    return fx.GraphModule(members, graph).train(head.training)


def _literal(name: Any) -> Any:
    """A task's name in a form that `torch.fx` can write into its code."""
    try:
        return ast.literal_eval(repr(name.item() if isinstance(name, np.generic) else name))
    except (SyntaxError, ValueError):
        raise TypeError(
            f"The head has a task named {name!r}; narrow needs strings or numbers as names."
        ) from None
