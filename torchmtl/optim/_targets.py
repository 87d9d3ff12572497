"""Which of an optimizer's parameters stand under which regularizer."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchmtl._torch_internals import flat_parameter, is_flat_shard
from torchmtl.regularizers import Regularizer, ask


class ParameterTarget(NamedTuple):
    """A regularized parameter and the parameter group that holds it."""

    parameter: Tensor
    regularizer: Regularizer
    group: dict[str, Any]


class HeadTargets:
    """The parameters of a module's heads.

    They are looked up at every step, since heads, their regularizers and their parameters can all
    be replaced during a run.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        if not any(map(_is_head, module.modules())):
            raise ValueError(
                f"regularizers is a {type(module).__name__} with no MultiTaskLinear in it. For "
                "another layer pass a dict, such as {layer.weight: L21(0.1)}."
            )

    def find(self, optimizer: Optimizer) -> list[ParameterTarget]:
        groups = {id(p): group for group in optimizer.param_groups for p in group["params"]}
        targets: dict[int, ParameterTarget] = {}
        for parameter, regularizer in self._regularized():
            _refuse_flat_shard(parameter)
            if id(parameter) not in groups:
                if parameter.requires_grad:
                    raise _not_held(parameter, self._name(parameter))
                continue
            target = ParameterTarget(parameter, regularizer, groups[id(parameter)])
            first = targets.setdefault(id(parameter), target).regularizer
            if first is not regularizer and first != regularizer:
                raise ValueError(
                    f"Two heads share {self._name(parameter)}, one under {first!r} and one under "
                    f"{regularizer!r}. Give one head the sum of the two and the other none."
                )
        return list(targets.values())

    def _regularized(self) -> Iterator[tuple[Tensor, Regularizer]]:
        head: Any
        for head in self.module.modules():
            # FullyShardedDataParallel without `use_orig_params` takes the weights off their heads.
            flat = flat_parameter(head)
            if flat is not None and any(map(_is_penalised, head.modules())):
                _refuse_flat_shard(flat)
            if _is_head(head):
                # Without autograd, a computed weight would pass for a frozen one.
                with torch.set_grad_enabled(True):
                    regularized = head.regularized_parameters()
                yield from regularized.items()

    def _name(self, parameter: Tensor) -> str:
        names = (repr(name) for name, p in self.module.named_parameters() if p is parameter)
        return next(names, f"of shape {tuple(parameter.shape)}")


class ListedTargets:
    """The parameters of a dict, known by their places, which survive a swap of the tensors."""

    def __init__(self, regularizers: Mapping[Any, Regularizer], optimizer: Optimizer) -> None:
        places = {
            id(parameter): (i, j)
            for i, group in enumerate(optimizer.param_groups)
            for j, parameter in enumerate(group["params"])
        }
        self.regularizers = {}
        for entry, (parameter, regularizer) in enumerate(regularizers.items()):
            if not isinstance(parameter, Tensor) or not isinstance(regularizer, Regularizer):
                raise TypeError(
                    "regularizers must map parameters to regularizers, as {layer.weight: L21(0.1)} "
                    f"does, but maps a {type(parameter).__name__} to a "
                    f"{type(regularizer).__name__}."
                )
            _refuse_flat_shard(parameter)
            name = f"of shape {tuple(parameter.shape)} (entry {entry}, under {regularizer!r})"
            if id(parameter) not in places:
                raise _not_held(parameter, name)
            if parameter.ndim < 2 or parameter.shape[2:].numel() != 1:
                raise ValueError(
                    f"The parameter {name} is not a matrix; give a weight (n_tasks, n_features), "
                    "or (n_tasks, n_features, 1, …) as a 1 × 1 convolution has."
                )
            if ask.parts(regularizer):
                raise ValueError(
                    f"The parameter {name} is one matrix, but its regularizer needs one for each "
                    "part. Use MultiTaskLinear(..., regularizer=...) and pass the module."
                )
            self.regularizers[places[id(parameter)]] = regularizer

    def find(self, optimizer: Optimizer) -> list[ParameterTarget]:
        groups = optimizer.param_groups
        return [
            ParameterTarget(groups[i]["params"][j], regularizer, groups[i])
            for (i, j), regularizer in self.regularizers.items()
        ]


Targets = HeadTargets | ListedTargets


def check_shape(regularizer: Regularizer, parameter: Tensor) -> None:
    ask.check(regularizer, parameter if parameter.ndim == 2 else parameter.detach().flatten(1))


def _is_head(module: nn.Module) -> bool:
    # Asking the class passes over wrappers that forward attributes, as torch.compile's does.
    return hasattr(type(module), "regularized_parameters")


def _is_penalised(module: nn.Module) -> bool:
    return _is_head(module) and getattr(module, "regularizer", None) is not None


def _refuse_flat_shard(parameter: Tensor) -> None:
    if is_flat_shard(parameter):
        raise ValueError(
            "A regularized parameter is flat-sharded by FullyShardedDataParallel, so its rows and "
            "columns are lost. Shard with torch.distributed.fsdp.fully_shard (FSDP2), or list the "
            "head in ignored_states."
        )


def _not_held(parameter: Tensor, name: str) -> ValueError:
    if not parameter.is_leaf:
        return ValueError(
            f"The regularized weight {name} is computed from other parameters, as under "
            "weight_norm or another parametrization, so a prox cannot write to it. Remove that "
            "with torch.nn.utils.parametrize.remove_parametrizations. Of a pruned layer, list "
            "weight_orig."
        )
    return ValueError(
        f"The regularized parameter {name} is not among the inner optimizer's parameters. Give it "
        "to that optimizer, and build the optimizer after sharding the model or replacing a weight."
    )
