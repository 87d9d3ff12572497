"""Export to ONNX, with the tasks' names on the outputs."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchmtl._extras import require_extra


def export_onnx(
    model: nn.Module,
    inputs: Tensor | Sequence[Tensor] | Mapping[str, Tensor],
    path: str | os.PathLike[str],
    **options: Any,
) -> list[str]:
    """Save a model in eval mode as an ONNX file with one output for each named task.

    The number of rows stays free, and so does every length of an integer input such as token ids.

    Args:
        model: Any model, with its heads or after `narrow`.
        inputs: An example: a tensor, several, or a dict of them. A dict names the file's inputs,
            and goes to the model by keyword, or whole to an `nn.Sequential`. Otherwise they are
            called `input`, `input_1`, ….
        path: The file to write.
        options: For `torch.onnx.export`, such as `opset_version`.

    Returns:
        The outputs' names. Scores that have none are called `scores`.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> head = mtl.MultiTaskLinear(8, {"kind": 3, "price": 1})
        >>> mtl.export_onnx(head, torch.zeros(2, 8), "head.onnx")  # doctest: +SKIP
        ['kind', 'price']
    """
    require_extra("onnxscript", "onnx", "export_onnx")
    named = _name_inputs(inputs)
    flat = _Flat(model, list(named) if isinstance(inputs, Mapping) else None)
    # The exporter takes a length of 1 for a constant.
    example = [torch.cat([x, x]) if x.shape[:1] == (1,) else x for x in named.values()]
    free = [range(min(x.ndim, 1) if x.is_floating_point() else x.ndim) for x in example]
    shapes = [dict.fromkeys(axes, torch.export.Dim.AUTO) for axes in free]
    options = {"dynamic_shapes": (shapes,), "verbose": False, **options}

    modes = {module: module.training for module in model.modules()}
    flat.eval()
    try:
        with torch.no_grad():
            names = [name for name, _ in flat.outputs(example)]
        everything = [*named, *names]
        if repeated := {name for name in everything if not name or everything.count(name) > 1}:
            raise ValueError(
                f"The inputs and outputs would be called {everything}, but ONNX needs a name of "
                f"its own for each. Rename the task or the input {min(repeated)!r}."
            )
        program: Any = torch.onnx.export(flat, (example,), dynamo=True, **options)
    finally:
        for module, training in modes.items():
            module.training = training
    _rename(program.model.graph, everything)
    program.save(path)
    return names


class _Flat(nn.Module):
    """The model from a list of tensors to a list of tensors."""

    def __init__(self, model: nn.Module, keys: list[str] | None) -> None:
        super().__init__()
        self.model, self.keys = model, keys

    def forward(self, tensors: list[Tensor]) -> list[Tensor]:
        return [tensor for _, tensor in self.outputs(tensors)]

    def outputs(self, tensors: list[Tensor]) -> list[tuple[str, Tensor]]:
        if self.keys is None:
            output = self.model(*tensors)
        elif isinstance(self.model, nn.Sequential):
            output = self.model(dict(zip(self.keys, tensors, strict=True)))
        else:
            output = self.model(**dict(zip(self.keys, tensors, strict=True)))
        return list(_leaves(output, "scores"))


def _name_inputs(inputs: Any) -> dict[str, Tensor]:
    if isinstance(inputs, tuple | list):
        named = {f"input_{at}" if at else "input": each for at, each in enumerate(inputs)}
    else:
        named = dict(inputs) if isinstance(inputs, Mapping) else {"input": inputs}
    for name, value in named.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"inputs has a {type(value).__name__} as {name!r}; give tensors.")
    return named


def _leaves(output: Any, name: str) -> Iterator[tuple[str, Tensor]]:
    """Each tensor under its innermost key."""
    if isinstance(output, Tensor):
        yield name, output
    elif isinstance(output, Mapping):
        for key, value in output.items():
            yield from _leaves(value, str(key))
    elif isinstance(output, tuple | list):
        for at, value in enumerate(output):
            yield from _leaves(value, f"{name}_{at}")


def _rename(graph: Any, names: list[str]) -> None:
    """Name the inputs and outputs. An inner value with such a name, say `linear`, gives way."""
    ends = [*graph.inputs, *graph.outputs]
    inner = [*graph.initializers.values(), *(value for node in graph for value in node.outputs)]
    taken = {*names, *(value.name for value in inner)}
    for value in inner:
        if value.name in names:
            name = value.name
            while name in taken:
                name += "_"
            taken.add(name)
            value.name = name
    for value, name in zip(ends, names, strict=True):
        value.name = name
