"""Budgets on the inputs of other layers than the head.

A cut keeps the layer's outputs as close as it can, each direction by its effect on the head's
scores. That is the Kronecker-factored Gauss–Newton model of the scores' change.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmtl._numerics import solving
from torchmtl._sharding import gather, scatter, working_dtype
from torchmtl.data import Ranks
from torchmtl.optim import restart
from torchmtl.regularizers import MaxFeatures, ask
from torchmtl.training._batch import Batch
from torchmtl.training._cuts import check_dense, cut_columns, on_host
from torchmtl.training._options import Options
from torchmtl.training._reader import Reader
from torchmtl.training._sample import Groups, ReadLimit


class LayerBudget:
    """A linear or convolution layer, its limit, and the inputs that it still reads."""

    def __init__(self, model: nn.Module, key: Any, budget: Any) -> None:
        names = {module: name for name, module in model.named_modules()}
        layer: Any = dict(model.named_modules()).get(key) if isinstance(key, str) else key
        kinds = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d
        if not isinstance(layer, kinds) or layer not in names or getattr(layer, "groups", 1) > 1:
            raise ValueError(
                f"layers has the key {key!r}; give one of the model's nn.Linear or ungrouped "
                "convolutions, or its name. The head's own budget is its regularizer."
            )
        if not isinstance(layer.weight, nn.Parameter):
            raise ValueError(f"The weight of {key!r} is computed; end its parametrization first.")
        if type(budget) is not MaxFeatures or not budget.k or budget.per_output is not None:
            raise ValueError(
                f"layers has {budget!r}; give MaxFeatures(k), k ≥ 1, with or without keep."
            )
        ask.check(budget, torch.empty(layer.weight.shape[:2], device="meta"))
        self.layer, self.name, self.budget = layer, names[layer], budget
        self.kept = torch.ones(layer.weight.shape[1], dtype=torch.bool, device=layer.weight.device)

    @torch.no_grad()
    def apply(self) -> None:
        """Set the weights of the dropped inputs back to 0."""
        weight = self.layer.weight
        self.kept = self.kept.to(weight.device)
        mask = self.kept.view(-1, *[1] * (weight.ndim - 2))
        weight.mul_(scatter(mask.expand(weight.shape), weight))

    @property
    def size(self) -> int:
        """The inputs that count towards the budget."""
        return int(self.kept.sum()) - len(self.budget.keep)

    def note_live_inputs(self) -> None:
        """Averaged or reloaded weights may read inputs that were dropped."""
        live = gather(self.layer.weight).transpose(0, 1).flatten(1).any(1)
        self.kept = live | self.kept.to(live.device)

    @torch.no_grad()
    def cut(self, budget: MaxFeatures, x: Tensor, curvature: Tensor, ranks: Ranks) -> None:
        layer, whole = self.layer, gather(self.layer.weight)
        # In the curvature's eigenvectors the outputs decouple. Each tap of a kernel is one more.
        values, axes = torch.linalg.eigh(on_host(ranks.sum(curvature)))
        importance = (values / values[-1]).nan_to_num(1).clamp_min(1e-6)
        importance = importance.repeat_interleave(whole[0, 0].numel())
        axes = ranks.first(axes.to(whole))
        turned = torch.tensordot(axes.T, whole, 1).movedim(1, -1)
        how = {"importance": importance, "centred": layer.bias is not None, "ranks": ranks}
        support, new, mean = cut_columns(turned.flatten(0, -2), x, budget, self.kept, **how)
        new = torch.tensordot(axes, new.view(turned.shape).movedim(-1, 1), 1)
        if layer.bias is not None:
            shift = (whole - new).reshape(len(whole), len(mean), -1).sum(2) @ mean
            layer.bias.add_(scatter(shift, layer.bias))
        layer.weight.copy_(scatter(new, layer.weight))
        self.kept = support[0]
        restart(layer)


def cut_layers(
    due: Mapping[LayerBudget, MaxFeatures],
    reader: Reader,
    batches: Any,
    options: Options,
    limit: ReadLimit,
    step: int,
) -> None:
    """Cut each layer to a budget, by one pass over a sample of the batches."""
    curvatures: dict[LayerBudget, Any] = dict.fromkeys(due, 0)

    def run(batch: Batch, _: Tensor | None) -> Groups:
        groups: Groups = {}
        shifts, outputs = [], []

        def watch(own: LayerBudget, layer: nn.Module, args: Any, output: Tensor) -> Tensor:
            check_dense(args[0], f"The layer {own.name!r}")
            groups[own] = Batch(_as_rows(layer, args[0].detach())), len(args[0])
            shifts.append((own, torch.zeros_like(output, requires_grad=True)))
            return output + shifts[-1][1]

        with ExitStack() as hooks, torch.inference_mode(False), torch.enable_grad():
            for own in due:
                hooks.enter_context(own.layer.register_forward_hook(partial(watch, own)))
            hooks.enter_context(reader.head.register_forward_hook(lambda *c: outputs.append(c[2])))
            reader.run(batch)
            if idle := [own.name for own in due if own not in groups]:
                raise ValueError(f"The model did not call the layer {idle[0]!r} in layers.")
            # The zeros keep a layer that the scores do not depend on in the graph.
            total: Any = sum(map(_random_sum, outputs), sum(0 * shift.sum() for _, shift in shifts))
            gradients = torch.autograd.grad(total, [shift for _, shift in shifts])
        for (own, _), gradient in zip(shifts, gradients, strict=True):
            rows = _as_rows(own.layer, gradient).to(working_dtype(gradient))
            curvatures[own] = curvatures[own] + rows.T @ rows
        return groups

    inputs = reader.sample(batches, options, limit, step, run).by_kind()
    ranks = Ranks(options.group)
    for own, budget in due.items():
        with ranks.together():
            for values in inputs[own].x, curvatures[own]:
                reader.check_finite(values, step)
        with solving(inputs[own].x.device):
            own.cut(budget, inputs[own].x, curvatures[own], ranks)


def _random_sum(scores: Any) -> Any:
    """A random combination of the scores. Its gradient has the curvature as its covariance.

    Each named task is measured against the spread of its own scores.
    """
    if isinstance(scores, Mapping):
        return sum(map(_random_sum, scores.values()))
    z = scores.float().nan_to_num(torch.nan, 0, 0)
    return (z * torch.randn_like(z)).sum() / (z - z.mean()).detach().norm().clamp_min(1e-12)


def _as_rows(layer: Any, values: Tensor) -> Tensor:
    values = values.movedim(1 - layer.weight.ndim, -1)
    return values.reshape(-1, values.shape[-1])
