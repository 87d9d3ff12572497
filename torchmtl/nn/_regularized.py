"""A head's parameters, and the regularizer that applies to them at each moment."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torchmtl._rank import matrix_rank
from torchmtl._warnings import DataWarning, warn
from torchmtl.nn._layers import affine_kind, is_altered
from torchmtl.nn._masked import Masked
from torchmtl.nn._pretrained import StartsInPretrained
from torchmtl.nn._stored import current, pruning, write_all
from torchmtl.regularizers import LearnedSharing, Regularizer, Ridge, ask
from torchmtl.solvers import Solution

PRIOR_KEYS = "prior_strength", "prior_center"
# A standardised fit passes without a warning if it changes the penalty by less than this share.
SAME_PENALTY = 0.1


class Hold(NamedTuple):
    """What a head trains under for a while, in place of its own regularizer."""

    regularizer: Regularizer | None
    support: Tensor | None


class RegularizedWeight(StartsInPretrained):
    """The part of `MultiTaskLinear` that knows nothing of tasks and their data."""

    weight: Tensor
    bias: Tensor | None
    parts: nn.ParameterDict
    held: Hold | None = None
    # The regularizer of a standardised fit, until a training step has warned that it differs.
    _in_other_units: Regularizer | None = None
    prior: Any = None  # TorchScript would compile the class that an annotation names.
    __jit_unused_properties__ = ("rank", "regularizer", "support")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool,
        regularizer: Regularizer | None,
        device: Any,
        dtype: Any,
    ) -> None:
        super().__init__()
        self.in_features, self.out_features = in_features, out_features

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype))

        shape = out_features, in_features
        self._part_names = _names_of_parts(regularizer)
        if self._part_names:
            self.parts = nn.ParameterDict([(name, parameter(*shape)) for name in self._part_names])
        else:
            self.weight = parameter(*shape)
        self.register_parameter("bias", parameter(out_features) if bias else None)
        self.regularizer = regularizer
        self.reset_parameters()

    @property
    def regularizer(self) -> Regularizer | None:
        """R(W). It can be replaced at any time by one with the same parts."""
        return self._regularizer

    @regularizer.setter
    def regularizer(self, regularizer: Regularizer | None) -> None:
        self._check_regularizer(regularizer)
        self._regularizer = regularizer
        if not isinstance(regularizer, LearnedSharing):
            self.prior = None

    @property
    def support(self) -> Tensor:
        """`(in_features,)` booleans: whether any task uses the feature."""
        return (current(self, "weight").detach() != 0).any(0)

    @property
    def rank(self) -> int:
        """The weight's rank. What the rounding of its entries leaves does not count."""
        own = vars(self)
        return own["rank"] if "rank" in own else matrix_rank(current(self, "weight"))

    @rank.setter
    def rank(self, value: int) -> None:
        # A subclass may keep a rank of its own under this name.
        if type(self).__module__.startswith("torchmtl."):
            raise AttributeError("rank is read off the weight; limit it with MaxRank.")
        vars(self)["rank"] = value

    def reset_parameters(self) -> None:
        """Draw the weight and the bias as `nn.Linear` does. Parts get equal shares."""
        first, *others = self._matrices()
        nn.init.kaiming_uniform_(first, a=math.sqrt(5))
        with torch.no_grad():
            first.div_(1 + len(others))
            for other in others:
                other.copy_(first)
        if self.bias is not None:
            bound = 1 / math.sqrt(self.in_features)
            nn.init.uniform_(self.bias, -bound, bound)

    def penalty(self) -> Tensor:
        """R(W), a differentiable scalar. Under `ProximalOptimizer`, keep it out of the loss."""
        values = [regularizer(w) for w, regularizer in self.regularized_parameters().items()]
        return sum(values[1:], values[0]) if values else self.weight.new_zeros(())

    def regularized_parameters(self) -> dict[Tensor, Regularizer]:
        """The weight with its regularizer, or each part with its own; empty without one."""
        replacement, support = self.held or (None, None)
        if support is not None and support.device != (device := self._matrices()[0].device):
            self.held = Hold(replacement, support := support.to(device))  # The head has moved.
        whole = self.regularizer if replacement is None else replacement
        whole = self.prior if isinstance(whole, LearnedSharing) else whole
        if whole is not None and whole is self._in_other_units and torch.is_grad_enabled():
            self._in_other_units = None
            warn(
                f"The head was solved with standardize=True, but training applies {whole!r} to "
                "the weight as it is, and so will leave that solution. Put "
                "BatchNorm1d(affine=False) before the head, or give it a regularizer with the "
                "strengths s * solution.feature_scale.",
                DataWarning,
            )
        parts = {} if whole is None else ask.parts(whole)
        found: dict[Tensor, Regularizer] = {}
        for module, name in self._places():
            regularizer = parts.get(name, whole)
            if support is not None:
                regularizer = Masked(regularizer, support)
            if regularizer is None:
                continue
            if (pruned := pruning(module, name)) is None:
                found[getattr(module, name)] = regularizer
            else:
                found[pruned[0]] = Masked(regularizer, pruned[1])
        return found

    def hold(self, regularizer: Regularizer | None = None, support: Tensor | None = None) -> None:
        """Train under another regularizer, or on some of the features, until `release`.

        `ProximalOptimizer` and `penalty` follow a hold. `fit` and the state dict do not.

        Args:
            regularizer: One with the parts of the head's own, which None keeps. `Sum([])` is none.
            support: `(in_features,)` booleans, or one for each weight. The rest is kept at 0.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> head = mtl.MultiTaskLinear(3, 2, regularizer=mtl.MaxFeatures(1))
            >>> head.hold(mtl.Sum([]), support=torch.tensor([True, False, True]))
            >>> optimizer = mtl.ProximalOptimizer(torch.optim.Adam(head.parameters()), head)
            >>> head(torch.ones(3)).sum().backward()
            >>> optimizer.step()
            >>> head.support
            tensor([ True, False,  True])
        """
        device = self._matrices()[0].device
        if _is_zero(regularizer):
            if support is None:  # So the optimizer's state has the same entries at every stage.
                support = torch.ones(self.in_features, dtype=torch.bool, device=device)
        elif regularizer is not None:
            self._check_regularizer(regularizer)
        if support is not None:
            support = torch.as_tensor(support).to(device, copy=True)
            shapes = (self.in_features,), (self.out_features, self.in_features)
            if support.dtype != torch.bool or support.shape not in shapes:
                raise ValueError(
                    f"support has the shape {tuple(support.shape)} and the dtype {support.dtype}; "
                    f"give a boolean for each of the {self.in_features} features, or each weight."
                )
        self.held = Hold(regularizer, support)

    def release(self) -> None:
        """End a hold."""
        self.held = None

    def load_solution(self, solution: Solution) -> None:
        """Copy a solution's weight, or its parts, and its bias: all of them, or none.

        It writes through pruning and parametrizations where they allow the values, and else raises.
        Where both have named tasks, these go by name.
        """
        if solution.weight.shape != (self.out_features, self.in_features):
            raise ValueError(
                f"solution has a weight of shape {tuple(solution.weight.shape)}, but the head's is "
                f"{(self.out_features, self.in_features)}; from_solution makes a head that fits."
            )
        if self._part_names and set(self._part_names) != set(solution.parts):
            raise ValueError(
                f"solution has the parts {list(solution.parts)}, but the head has "
                f"{list(self._part_names)}; solve under a regularizer with the head's parts."
            )
        if self.bias is None and solution.bias.any():
            raise ValueError("solution has a bias, and the head has none; solve with bias=False.")
        matrices = solution.parts if self._part_names else {"weight": solution.weight}
        rows = self._rows_in(solution)
        self._write_values({name: w[rows] for name, w in matrices.items()}, solution.bias[rows])
        learnt = isinstance(solution.regularizer, LearnedSharing)
        if learnt and isinstance(self.regularizer, LearnedSharing):
            self.prior = prior_on_rows(solution.training_prior, solution.weight, rows)
        differs = not learnt and _penalised_in_other_units(solution)
        self._in_other_units = solution.regularizer if differs else None

    def merge_parts(self) -> Self:
        """Make the sum of a `Decomposed` head's parts its one weight, with no regularizer.

        The head then has the `state_dict` of an `nn.Linear`, as `save_pretrained` and most serving
        code expect. Any other head is left as it is.

        Examples:
            >>> import torchmtl as mtl
            >>> dirty = mtl.Decomposed(shared=mtl.L21(0.1), own=mtl.L1(0.07))
            >>> sorted(mtl.MultiTaskLinear(8, 3, regularizer=dirty).merge_parts().state_dict())
            ['bias', 'weight']
        """
        if self._part_names:
            trains = any(part.requires_grad for part in self.parts.values())
            weight = nn.Parameter(self.weight.detach().clone(), trains)
            del self.parts
            self._part_names, self._regularizer, self.held = (), None, None
            self.weight = weight
        return self

    def __getattr__(self, name: str) -> Any:
        decomposed = name in ("weight", "parts") and bool(getattr(self, "_part_names", ()))
        if name == "weight" and decomposed:
            first, *others = self._matrices()
            return sum(others, first)
        if name == "parts" and not decomposed:
            return {}
        return super().__getattr__(name)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if isinstance(self.regularizer, LearnedSharing):
            # The entries keep one shape from the start, as sharded checkpoints need.
            prior = self.prior or Ridge(0.0)
            zeros = torch.zeros(self.out_features, self.in_features, dtype=torch.float64)
            for key, value in zip(PRIOR_KEYS, (prior.strength, prior.center), strict=True):
                destination[prefix + key] = zeros + (0 if value is None else value)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        stored = [state_dict.pop(prefix + key, None) for key in PRIOR_KEYS]
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if isinstance(self.regularizer, LearnedSharing) and stored[0] is not None:
            self.prior = Ridge(*(each.cpu() for each in stored)) if stored[0].any() else None

    def _rows_in(self, solution: Solution) -> list[int] | slice:
        """The solution's row for each of the head's."""
        return slice(None)

    def _places(self) -> list[tuple[nn.Module, str]]:
        """Where each matrix is kept: the module, and its name there."""
        return [(self.parts, name) for name in self._part_names] or [(self, "weight")]

    def _matrices(self) -> list[Tensor]:
        return [getattr(module, name) for module, name in self._places()]

    def _write_values(self, matrices: Mapping[str, Tensor], bias: Any) -> None:
        """Write the weight or its parts, by name, and the bias if the head has one."""
        values = [(module, name, matrices[name]) for module, name in self._places()]
        write_all(self, values if self.bias is None else [*values, (self, "bias", bias)])

    @torch.enable_grad()  # A computed weight learns from autograd whether it is frozen.
    def _with_modes_of(self, layer: nn.Module) -> Self:
        """Take over the layer's training mode, and which of its weight and bias are frozen."""
        if is_altered(layer, affine_kind(layer) or type(self)):
            warn(
                f"The {type(layer).__name__} has a forward of its own or hooks. The new head gets "
                "only its weight and bias, and may give other scores.",
                UserWarning,
            )
        for name, parameter in self.named_parameters():
            source = current(layer, "bias" if name == "bias" else "weight")
            parameter.requires_grad_(source.requires_grad)
        return self.train(layer.training)

    def _check_regularizer(self, regularizer: Regularizer | None) -> None:
        names = _names_of_parts(regularizer)
        if set(names) != set(self._part_names):
            raise ValueError(
                f"regularizer has the parts {list(names)}, but the head has a parameter for each "
                f"of {list(self._part_names)}. Keep the parts' names, or build a new head."
            )
        check_shape(regularizer, self._matrices()[0])


def check_shape(regularizer: Regularizer | None, like: Tensor) -> None:
    """Raise a ValueError if the regularizer, or that of a part, does not fit such a weight."""
    if regularizer is not None:
        for part in ask.parts(regularizer).values() or [regularizer]:
            ask.check(part, like)


def prior_entries(prior: Ridge, like: Tensor) -> list[Tensor]:
    """The ridge's strength and centre for each entry of a weight."""
    values = prior.strength, 0.0 if prior.center is None else prior.center
    return [
        torch.as_tensor(value, dtype=torch.float64, device="cpu").expand(like.shape)
        for value in values
    ]


def prior_on_rows(prior: Ridge | None, like: Tensor, rows: list[int] | slice) -> Ridge | None:
    if prior is None or rows == slice(None):
        return prior
    return Ridge(*(value[rows] for value in prior_entries(prior, like)))


def _names_of_parts(regularizer: Regularizer | None) -> tuple[str, ...]:
    if regularizer is None:
        return ()
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer is {regularizer!r}; give one such as L21(0.1), or None.")
    for name in (names := tuple(ask.parts(regularizer))):
        if "." in name or hasattr(nn.ParameterDict(), name):
            raise ValueError(
                f"regularizer has a part named {name!r}, which torch does not take as the name of "
                "a parameter; choose another."
            )
    return names


def _is_zero(regularizer: Any) -> bool:
    if not isinstance(regularizer, Regularizer) or isinstance(regularizer, LearnedSharing):
        return False
    return not (ask.parts(regularizer) or ask.terms(regularizer))


@torch.no_grad()
def _penalised_in_other_units(solution: Solution) -> bool:
    """Whether a standardised fit's penalty differs from that of the weight as it is."""
    scale, regularizer = solution.feature_scale, solution.regularizer
    if scale is None or regularizer is None:
        return False
    pairs = [(part, solution.parts[name]) for name, part in ask.parts(regularizer).items()]
    # The two multiples lie on either side of a ball's edge.
    return not all(
        part(multiple * weight).isclose(part(multiple * weight * scale), rtol=SAME_PENALTY, atol=0)
        for part, weight in pairs or [(regularizer, solution.weight)]
        for multiple in (1 - SAME_PENALTY, 1 + SAME_PENALTY)
    )
