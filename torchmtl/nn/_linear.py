"""The head."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import Self

from torchmtl._rank import matrix_rank
from torchmtl.nn._base_rates import base_scores
from torchmtl.nn._fit import read_for_head
from torchmtl.nn._head_arguments import (
    axis_of,
    check_part_names,
    is_none,
    part_names,
    read_count,
    read_dim,
    read_tasks,
)
from torchmtl.nn._loss import MultiTaskLoss
from torchmtl.nn._masked import Masked
from torchmtl.nn._scores import scores_of
from torchmtl.nn._shapes import features_last
from torchmtl.nn._stored import current, pruning, write_all
from torchmtl.nn._units import penalised_in_other_units, warn_of_other_units
from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers import LossChoice, Method, Solution, run

# TorchScript reads the annotations of `forward`, and needs to find tensors there.
if TYPE_CHECKING:
    Features = Any
    Scores = Any
    TaskOfRows = Any
else:
    Features, Scores, TaskOfRows = Tensor, Tensor, Tensor | None


class Hold(NamedTuple):
    """What a head trains under for a while, in place of its own regularizer."""

    regularizer: Regularizer | None
    support: Tensor | None


class MultiTaskLinear(nn.Module):
    """z = xWᵀ + b for several tasks, with one regularizer on the whole of W.

    `ProximalOptimizer` applies the regularizer in training, and `fit` solves for it exactly. The
    head starts as an `nn.Linear` does and, without `Decomposed`, has the same `state_dict`.

    Args:
        in_features: The number of features.
        tasks: The number of outputs. Or a dict from each task's name to its number of outputs, and
            then the head returns a dict.
        bias: Whether to learn b.
        regularizer: R(W), or None.
        device: The parameters' device.
        dtype: The parameters' dtype.
        dim: The axis of the features and the scores. With 1 the head takes `(B, C, H, W)`.

    Attributes:
        weight: `(out_features, in_features)`, the tasks' rows in order. Under `Decomposed` it is
            not a parameter but the sum of `parts`.
        bias: `(out_features,)`, or None.
        parts: Under `Decomposed`, one parameter for each part, by name; otherwise empty.
        held: The arguments of `hold` while it lasts; otherwise None.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> head = mtl.MultiTaskLinear(16, {"digit": 10, "ink": 1}, regularizer=mtl.L21(0.1))
        >>> {name: tuple(z.shape) for name, z in head(torch.zeros(5, 16)).items()}
        {'digit': (5, 10), 'ink': (5, 1)}
        >>> mtl.MultiTaskLinear(16, 3)(torch.zeros(2, 16), task=torch.tensor([2, 0])).shape
        torch.Size([2])
    """

    weight: Tensor
    bias: Tensor | None
    parts: nn.ParameterDict
    held: Hold | None = None
    # The regularizer of a standardised fit, until a training step has warned that it differs.
    _in_other_units: Regularizer | None = None
    # Whether the latest input was a dict by task: `narrow` builds a module for that form.
    _takes_dict = False
    __jit_unused_properties__ = ("rank", "regularizer", "support")

    def __init__(
        self,
        in_features: int,
        tasks: int | Mapping[Any, int],
        bias: bool = True,
        regularizer: Regularizer | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        dim: int = -1,
    ) -> None:
        super().__init__()
        if isinstance(bias, Regularizer):
            raise TypeError(f"bias is {bias!r}; pass a regularizer by name, as regularizer=...")
        self.in_features = read_count(in_features, "in_features")
        self.tasks, self.dim = read_tasks(tasks), read_dim(dim)
        self.out_features = self.tasks if isinstance(self.tasks, int) else sum(self.tasks.values())

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype))

        shape = self.out_features, self.in_features
        self._part_names = part_names(regularizer)
        if self._part_names:
            check_part_names(self._part_names)
            self.parts = nn.ParameterDict([(name, parameter(*shape)) for name in self._part_names])
        else:
            self.weight = parameter(*shape)
        self.register_parameter("bias", parameter(self.out_features) if bias else None)
        self.regularizer = regularizer
        self.reset_parameters()

    @classmethod
    def from_linear(
        cls,
        layer: nn.Module,
        regularizer: Regularizer | None,
        tasks: Mapping[Any, int] | None = None,
    ) -> Self:
        """A new head that computes what a layer does, to be put in its place.

        Args:
            layer: An `nn.Linear`; or a 1×1 convolution, whose head has `dim=1`.
            regularizer: R(W), or None.
            tasks: Names for the layer's outputs, as in the constructor.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> layer, x = torch.nn.Linear(8, 3), torch.ones(8)
            >>> mtl.MultiTaskLinear.from_linear(layer, mtl.MaxFeatures(4))(x).equal(layer(x))
            True
        """
        dim = axis_of(layer)
        weight = current(layer, "weight")
        (n_outputs, n_features), biased = weight.shape[:2], layer.bias is not None
        head = cls(
            n_features, tasks or n_outputs, biased, regularizer, "meta", weight.dtype, dim=dim
        )
        if head.out_features != n_outputs:
            raise ValueError(
                f"tasks has {head.out_features} outputs, but the layer has {n_outputs}."
            )
        places = head.to_empty(device=weight.device)._places()
        values = [(module, name, weight.flatten(1) / len(places)) for module, name in places]
        write_all(head, [*values, (head, "bias", current(layer, "bias"))] if biased else values)
        for name, parameter in head.named_parameters():
            parameter.requires_grad_((layer.bias if name == "bias" else weight).requires_grad)
        return head.train(layer.training)

    @classmethod
    def from_solution(cls, solution: Solution) -> Self:
        """A new head with a solution's weight, bias, parts and regularizer.

        The head has a dict of tasks if the solution's tasks have names, or if one of several is
        multi-class. So it takes the same `task=` labels as the solution.
        """
        weight, widths = solution.weight, solution.widths
        names = solution.task_names or tuple(range(len(widths)))
        unnamed = names == tuple(range(len(widths))) and len(widths) in (1, len(weight))
        by_name = dict(zip(names, widths, strict=True))
        tasks = len(weight) if unnamed or len(by_name) < len(names) else by_name
        # On meta, the head draws no random numbers.
        head = cls(weight.shape[1], tasks, True, solution.regularizer, "meta", weight.dtype)
        head.to_empty(device=weight.device).load_solution(solution)
        return head

    @property
    def regularizer(self) -> Regularizer | None:
        """R(W). It can be replaced at any time by one with the same parts."""
        return self._regularizer

    @regularizer.setter
    def regularizer(self, regularizer: Regularizer | None) -> None:
        self._check_regularizer(regularizer)
        self._regularizer = regularizer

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
        if type(self) is MultiTaskLinear:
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

    def init_bias(self, y: Any, *, loss: LossChoice = "squared", **options: Any) -> Self:
        """Start the bias at the labels' base rates: their means, log-odds or log-priors.

        With rare labels, training otherwise spends its first steps on bending the weight to that
        end. `y`, `loss`, `task`, `sample_weight`, `ignore_index` and `process_group` are as in
        `fit`, with one batch dimension. A class that never occurs counts as half an occurrence.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> y = torch.tensor([[1, 0], [0, 0], [0, 1], [0, 1]])
            >>> mtl.MultiTaskLinear(8, 2).init_bias(y, loss="logistic").bias.sigmoid().data
            tensor([0.2500, 0.5000])
        """
        if self.bias is None:
            raise ValueError("The head has no bias to start; build it with bias=True.")
        write_all(self, [(self, "bias", base_scores(self.tasks, y, loss=loss, **options))])
        return self

    def forward(self, x: Features, task: TaskOfRows = None) -> Scores:
        """The scores, before any sigmoid, softmax or exponential.

        Args:
            x: `(..., in_features)`, or with the features along `dim`. A dict gives some named
                tasks inputs of their own, of any batch dimensions, and only these are scored.
            task: Each row's task: a tensor `(...)` of ids, a list of names, or one task for all
                rows. An id is a task's position, unless the names are themselves integers. An
                unknown id raises on the CPU, and gives NaN on other devices and when compiled.

        Returns:
            `(..., out_features)`, or a dict of `(..., outputs)` by name. With `task`, each row's
            own score, `(...)`; if a task has several, `(..., most outputs)` padded with −inf.
        """
        if not torch.jit.is_scripting():
            return self._scores(x, task)
        assert task is None, "A scripted head scores all tasks, and takes no task."
        scores = functional.linear(x.movedim(self.dim, -1), self.weight, self.bias)
        return scores.movedim(-1, self.dim)

    @torch.jit.unused
    def _scores(self, x: Features, task: TaskOfRows) -> Scores:
        if self._takes_dict != isinstance(x, Mapping):
            self._takes_dict = not self._takes_dict
        return scores_of(x, task, self.tasks, self.weight, self.bias, self.dim)

    def penalty(self) -> Tensor:
        """R(W), a differentiable scalar. Under `ProximalOptimizer`, keep it out of the loss."""
        values = [regularizer(w) for w, regularizer in self.regularized_parameters().items()]
        return sum(values[1:], values[0]) if values else self.weight.new_zeros(())

    def regularized_parameters(self) -> dict[Tensor, Regularizer]:
        """The weight with its regularizer, or each part with its own; empty without one."""
        stand_in, support = self.held or (None, None)
        whole = self.regularizer if stand_in is None else stand_in
        if whole is not None and whole is self._in_other_units and torch.is_grad_enabled():
            self._in_other_units = None
            warn_of_other_units(whole)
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
        if isinstance(regularizer, Regularizer) and is_none(regularizer):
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

    def fit(
        self,
        features: Any,
        y: Any,
        *,
        task: Any = None,
        loss: LossChoice | MultiTaskLoss = "squared",
        reduction: str = "task_mean",
        sample_weight: Any = None,
        method: str | Method = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        init: Solution | Tensor | None = None,
        callback: Callable[[Solution], object] | None = None,
        progress: bool | None = None,
        process_group: Any = None,
        task_weight: Any = None,
        ignore_index: float | Mapping[Any, float] | None = None,
        standardize: bool = False,
        device: str | torch.device | None = None,
    ) -> Solution:
        """Solve for the head exactly on frozen features, and write the result into it.

        The arguments are those of `solve`; the regularizer and the bias are the head's. `features`
        may have several batch dimensions. Labels in a dict go to the tasks of the same name, and
        `task` is read as in `forward`. `loss` may be a `MultiTaskLoss`, whose options then hold.
        After an error or Ctrl-C the head is as it was.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> x = torch.randn(100, 4)
            >>> head = mtl.MultiTaskLinear(4, 2, regularizer=mtl.L21(0.1))
            >>> head.fit(x, x[:, :1] * torch.tensor([1.0, -2.0])).converged, head.support
            (True, tensor([ True, False, False, False]))
        """
        options = {
            "loss": loss,
            "reduction": reduction,
            "task_weight": task_weight,
            "ignore_index": ignore_index,
        }
        features, y, sample_weight = self._rows_last(features, y, sample_weight)
        term = read_for_head(
            self.in_features,
            self.tasks,
            features,
            y,
            task=task,
            sample_weight=sample_weight,
            bias=self.bias is not None,
            process_group=process_group,
            standardize=standardize,
            device=device,
            **_with_criterion(options),
        )
        solution = run(
            term,
            self.regularizer,
            method=method,
            tol=tol,
            max_iter=max_iter,
            init=init,
            callback=callback,
            progress=progress,
        )
        self.load_solution(solution)
        return solution

    def load_solution(self, solution: Solution) -> None:
        """Copy a solution's weight, or its parts, and its bias: all of them, or none.

        It writes through pruning and parametrizations where they allow the values, and else raises.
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
        values = [(module, name, matrices[name]) for module, name in self._places()]
        write_all(self, values if self.bias is None else [*values, (self, "bias", solution.bias)])
        self._in_other_units = solution.regularizer if penalised_in_other_units(solution) else None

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

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, tasks={self.tasks}, bias={self.bias is not None}, "
            f"regularizer={self.regularizer!r}"
        )

    def __getattr__(self, name: str) -> Any:
        if name == "weight" and "parts" in self._modules:
            first, *others = self._matrices()
            return sum(others, first)
        if name == "parts" and "parts" not in self._modules:
            return {}
        return super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"dim": -1, **state})

    def __prepare_scriptable__(self) -> Self:
        if self._part_names or not isinstance(self.tasks, int):
            raise TypeError(
                "torch.jit.script takes a head with counted tasks and one weight. For named tasks "
                "or a Decomposed weight, script torchmtl.narrow(model), which has the same outputs."
            )
        return self

    def _rows_last(self, features: Any, *labels: Any) -> tuple[Any, ...]:
        """The features, and the labels that go with them, with the axis `dim` last."""
        if not isinstance(features, Mapping):
            ndim = getattr(features, "ndim", 0)
            return tuple(features_last(each, ndim, self.dim) for each in (features, *labels))
        ndims = {name: getattr(x, "ndim", 0) for name, x in features.items()}
        return tuple(
            {name: features_last(v, ndims.get(name, 0), self.dim) for name, v in each.items()}
            if isinstance(each, Mapping) and self.dim != -1
            else each
            for each in (features, *labels)
        )

    def _places(self) -> list[tuple[nn.Module, str]]:
        """Where each matrix is kept: the module, and its name there."""
        return [(self.parts, name) for name in self._part_names] or [(self, "weight")]

    def _matrices(self) -> list[Tensor]:
        return [getattr(module, name) for module, name in self._places()]

    def _check_regularizer(self, regularizer: Regularizer | None) -> None:
        names = part_names(regularizer)
        if set(names) != set(self._part_names):
            raise ValueError(
                f"regularizer has the parts {list(names)}, but the head has a parameter for each "
                f"of {list(self._part_names)}. Keep the parts' names, or build a new head."
            )
        for part in (ask.parts(regularizer).values() or [regularizer]) if regularizer else ():
            ask.check(part, self._matrices()[0])


def _with_criterion(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a `MultiTaskLoss` that is given as `loss`, but for those given beside it."""
    if not isinstance(criterion := options["loss"], MultiTaskLoss):
        return options
    given = {k: v for k, v in options.items() if v is not None and k != "loss"}
    if given.get("reduction") == "task_mean":
        del given["reduction"]
    return criterion.fit_options() | given
