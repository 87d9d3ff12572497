"""The head."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import Self

from torchmtl._frames import check_order, order_of
from torchmtl.losses import LossChoice
from torchmtl.nn import _add_tasks
from torchmtl.nn._base_rates import base_scores
from torchmtl.nn._fit import read_for_head
from torchmtl.nn._loss import MultiTaskLoss
from torchmtl.nn._regularized import Hold as Hold, RegularizedWeight  # Pickles name Hold here.
from torchmtl.nn._scores import scores_of
from torchmtl.nn._stored import current, write_all
from torchmtl.nn._tasks import output_names, read_count, read_dim, read_tasks
from torchmtl.regularizers import Regularizer, ask
from torchmtl.solvers import Method, Solution, run

# TorchScript reads the annotations of `forward`, and needs to find tensors there.
if TYPE_CHECKING:
    Features = Any
    Scores = Any
    TaskOfRows = Any
else:
    Features, Scores, TaskOfRows = Tensor, Tensor, Tensor | None


class MultiTaskLinear(RegularizedWeight):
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
        prior: Under `LearnedSharing`, the `Ridge` of the last solve, which training applies and the
            state dict keeps; otherwise None.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> head = mtl.MultiTaskLinear(16, {"digit": 10, "ink": 1}, regularizer=mtl.L21(0.1))
        >>> {name: tuple(z.shape) for name, z in head(torch.zeros(5, 16)).items()}
        {'digit': (5, 10), 'ink': (5, 1)}
        >>> mtl.MultiTaskLinear(16, 3)(torch.zeros(2, 16), task=torch.tensor([2, 0])).shape
        torch.Size([2])
    """

    # Whether the latest input was a dict by task: `narrow` builds a module for that form.
    _takes_dict = False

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
        if isinstance(bias, Regularizer):
            raise TypeError(f"bias is {bias!r}; pass a regularizer by name, as regularizer=...")
        in_features, tasks = read_count(in_features, "in_features"), read_tasks(tasks)
        n_outputs = tasks if isinstance(tasks, int) else sum(tasks.values())
        super().__init__(in_features, n_outputs, bias, regularizer, device, dtype)
        self.tasks, self.dim = tasks, read_dim(dim)
        self._check_regularizer(regularizer)  # Now against the tasks' names too.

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
        dim, weight = _feature_axis(layer), current(layer, "weight").flatten(1)
        (n_outputs, n_features), bias = weight.shape, current(layer, "bias")
        arguments = n_features, tasks or n_outputs, bias is not None, regularizer
        head = cls(*arguments, "meta", weight.dtype, dim=dim).to_empty(device=weight.device)
        if head.out_features != n_outputs:
            raise ValueError(
                f"tasks has {head.out_features} outputs, but the layer has {n_outputs}."
            )
        names = list(head.parts) or ["weight"]
        head._write_values(dict.fromkeys(names, weight / len(names)), bias)
        return head._with_modes_of(layer)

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

    def init_bias(
        self, y: Any, *, loss: LossChoice | MultiTaskLoss = "squared", **options: Any
    ) -> Self:
        """Start the bias at the labels' base rates: their means, log-odds or log-priors.

        With rare labels, training otherwise spends its first steps on fitting the weight to that
        end. `y`, `loss`, `task`, `sample_weight`, `ignore_index` and `process_group` are as in
        `fit`; `task` and `sample_weight` need one batch dimension. A class that never occurs
        counts as half an occurrence.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> y = torch.tensor([[1, 0], [0, 0], [0, 1], [0, 1]])
            >>> mtl.MultiTaskLinear(8, 2).init_bias(y, loss="logistic").bias.sigmoid().data
            tensor([0.2500, 0.5000])
        """
        if self.bias is None:
            raise ValueError("The head has no bias to start; build it with bias=True.")
        options = _with_criterion({"loss": loss, **options})
        if options.get("process_group") is not None:  # NCCL takes no tensors from the host.
            options = {"device": self.bias.device, **options}
        write_all(self, [(self, "bias", base_scores(self.tasks, self.dim, y, **options))])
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
            dim=self.dim,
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

    def add_tasks(
        self,
        tasks: int | Mapping[Any, int],
        X: Any,
        y: Any,
        *,
        loss: LossChoice | MultiTaskLoss,
        **options: Any,
    ) -> Self:
        """A new head with the old rows unchanged, and new tasks fitted with those as their prior.

        `X`, `y` and the options are as in `fit`, for the new tasks alone. Under `MaxFeatures` or
        `MaxRank` these stay within the head's features or directions. If they break another
        constraint, such as `NonNegative` or `per_output`, that is an error.

        Examples:
            >>> import torch, torchmtl as mtl
            >>> x, head = torch.randn(20, 4), mtl.MultiTaskLinear(4, {"a": 1, "b": 1})
            >>> head.add_tasks({"c": 1}, x, {"c": x[:, 0] + torch.randn(20)}, loss="squared").tasks
            {'a': 1, 'b': 1, 'c': 1}
        """
        return _add_tasks.add_tasks(self, tasks, X, y, loss=loss, **options)

    def select_tasks(self, names: Iterable[Any]) -> Self:
        """A new head with these tasks alone, in this order. Counted tasks go by position.

        Examples:
            >>> import torchmtl as mtl
            >>> mtl.MultiTaskLinear(4, {"a": 1, "b": 3}).select_tasks(["b"]).tasks
            {'b': 3}
        """
        return _add_tasks.select_tasks(self, names)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, tasks={self.tasks}, bias={self.bias is not None}, "
            f"regularizer={self.regularizer!r}"
        )

    def _check_regularizer(self, regularizer: Regularizer | None) -> None:
        super()._check_regularizer(regularizer)
        if isinstance(tasks := getattr(self, "tasks", None), dict):
            for member in ask.members(regularizer):
                check_order(member, output_names(tasks.items()))

    def _rows_in(self, solution: Solution) -> list[int] | slice:
        if isinstance(self.tasks, int) or solution.task_names is None:
            return slice(None)
        given = output_names(zip(solution.task_names, solution.widths, strict=True))
        return order_of(given, output_names(self.tasks.items()), "solution") or slice(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"dim": -1, **state})

    def __prepare_scriptable__(self) -> Self:
        if self._part_names or not isinstance(self.tasks, int):
            raise TypeError(
                "torch.jit.script takes a head with counted tasks and one weight. For named tasks "
                "or a Decomposed weight, script torchmtl.narrow(model), which has the same outputs."
            )
        return self


def _feature_axis(layer: nn.Module) -> int:
    """The axis of the features of a layer that a head can stand in for."""
    if isinstance(layer, nn.Linear):
        return -1
    if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        unpadded = isinstance(layer.padding, str) or not any(layer.padding)
        if {*layer.kernel_size, *layer.stride, layer.groups} == {1} and unpadded:
            return 1
    raise TypeError(
        f"layer is {layer!r}; give an nn.Linear, or a 1×1 convolution with no stride, padding or "
        "groups. Of a classifier with several layers, give the last."
    )


def _with_criterion(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a `MultiTaskLoss` that is given as `loss`, but for those given beside it."""
    if not isinstance(criterion := options["loss"], MultiTaskLoss):
        return options
    given = {k: v for k, v in options.items() if v is not None and k != "loss"}
    if given.get("reduction") == "task_mean":
        del given["reduction"]
    return criterion.fit_options() | given
