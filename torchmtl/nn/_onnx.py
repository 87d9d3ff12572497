"""Export to ONNX, with the tasks' names on the outputs."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmtl._extras import require_extra
from torchmtl._warnings import warn
from torchmtl.nn._same_outputs import evaluating, run, same_output

# The model is run on no more rows or tokens than this, for fear of its memory.
LARGEST_PROBE = 4097


def export_onnx(
    model: nn.Module,
    inputs: Tensor | Sequence[Tensor] | Mapping[str, Tensor],
    path: str | os.PathLike[str],
    **options: Any,
) -> list[str]:
    """Save a model in eval mode as an ONNX file with one output for each named task.

    The number of rows stays free, and so does every length of an integer input such as token ids.
    Before the file is written, onnxruntime runs it on the example, on other rows, on another
    length, and past any size at which the model branches. If it does not give the model's outputs,
    that is an error; if it cannot be run here, a warning.

    Args:
        model: Any model, with its heads or after `narrow`.
        inputs: An example: a tensor, several, or a dict of them. A dict names the file's inputs,
            and goes to the model by keyword, or whole to an `nn.Sequential`. Otherwise they are
            called `input`, `input_1`, ….
        path: The file to write.
        options: For `torch.onnx.export`, such as `opset_version`. `input_names` and
            `output_names` replace the first of the names above.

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
    # The exporter takes a length of 1 for a constant, and one tensor given twice for one input.
    example = [torch.cat([x, x]) if x.shape[:1] == (1,) else x.clone() for x in named.values()]
    free = [range(min(x.ndim, 1) if x.is_floating_point() else x.ndim) for x in example]
    shapes = [dict.fromkeys(axes, torch.export.Dim.AUTO) for axes in free]
    resized = "dynamic_shapes" not in options
    options = {"dynamic_shapes": (shapes,), "verbose": False, **options}
    separate = options.pop("external_data", None)

    with evaluating(flat):
        with torch.no_grad():
            found = [name for name, _ in flat.outputs(example)]
        names = _given_names(options, "output_names", found)
        everything = [*_given_names(options, "input_names", list(named)), *names]
        if repeated := {name for name in everything if not name or everything.count(name) > 1}:
            raise ValueError(
                f"The inputs and outputs would be called {everything}, but ONNX needs a name of "
                f"its own for each. Rename the task or the input {min(repeated)!r}."
            )
        program: Any = torch.onnx.export(flat, (example,), dynamo=True, **options)
        _rename(program.model.graph, everything)
        beyond = _probes_past_bounds(program.exported_program, example) if resized else {}
        _check(program, flat, _probes(example, resized) | beyond)
    program.save(path, external_data=separate)
    return names


class _Flat(nn.Module):
    """The model from a list of tensors to a list of tensors."""

    def __init__(self, model: nn.Module, keys: list[str] | None) -> None:
        super().__init__()
        self.model, self.keys = model, keys

    def forward(self, tensors: list[Tensor]) -> list[Tensor]:
        return [tensor for _, tensor in self.outputs(tensors)]

    def outputs(self, tensors: list[Tensor]) -> list[tuple[str, Tensor]]:
        keys = self.keys
        return run(self.model, tensors if keys is None else dict(zip(keys, tensors, strict=True)))


@torch.no_grad()
def _check(program: Any, flat: _Flat, probes: dict[str, list[Tensor]]) -> None:
    """Compare the graph with the model, on the example and on what the exporter has not seen."""
    with tempfile.TemporaryDirectory() as folder:
        program.save(path := os.path.join(folder, "model.onnx"))
        try:
            import onnxruntime  # type: ignore[import-untyped]

            session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
            ends = session.get_inputs()
            if any("bfloat16" in end.type for end in (*ends, *session.get_outputs())):
                raise TypeError("numpy has no bfloat16.")
        except Exception as error:  # The file's own runtime may have more kernels than this one.
            return warn(f"export_onnx could not check the file here: {error}", UserWarning)
        for which, tensors in probes.items():
            try:
                wanted, again = flat(tensors), flat(tensors)
            except Exception:  # The model itself does not take such inputs.
                continue
            feed = {end.name: x.cpu().numpy() for end, x in zip(ends, tensors, strict=True)}
            try:
                found = map(torch.from_numpy, session.run(None, feed))
            except Exception as error:
                if which not in ("other rows", "another length"):
                    raise RuntimeError(f"The ONNX graph fails on {which}: {error}") from error
                size = "number of rows" if which == "other rows" else "length"
                advice = "The model's code may fix it, as len(x) does and x.shape[0] does not."
                return warn(f"The file takes only the example's {size}. {advice}", UserWarning)
            outputs = zip(session.get_outputs(), found, wanted, again, strict=True)
            for end, value, first, second in outputs:
                # A random output differs from itself.
                if same_output(second, first) and not same_output(value, first):
                    raise RuntimeError(
                        f"On {which}, the ONNX graph gives another {end.name!r} than the model, so "
                        "no file was written. The model may branch on its input, or keep state, in "
                        "a way that torch.export cannot follow."
                    )


def _probes(example: list[Tensor], resized: bool) -> dict[str, list[Tensor]]:
    """The example, and it with noise on real values. If `resized`, also in other sizes."""
    generator = torch.Generator().manual_seed(0)
    longer = (torch.cat([x[-1:], x]) if resized and x.ndim else x for x in example)
    noise = partial(torch.rand, generator=generator, device="cpu")
    other = [x + noise(x.shape).to(x) if x.is_floating_point() else x for x in longer]
    probes = {"the example": example, "other rows": other}
    are_tokens = [x.ndim > 1 and not x.is_floating_point() for x in example]
    if resized and any(are_tokens):
        pairs = zip(example, are_tokens, strict=True)
        probes["another length"] = [torch.cat([x, x[:, -1:]], 1) if t else x for x, t in pairs]
    return probes


def _probes_past_bounds(exported: Any, example: list[Tensor]) -> dict[str, list[Tensor]]:
    """The example just outside the sizes that were traced. A branch on a size bounds them."""
    bounds = {str(symbol): each for symbol, each in exported.range_constraints.items()}
    inputs = exported.graph.find_nodes(op="placeholder")[-len(example) :]
    probes = {}
    for axis, size in (pair for node in inputs for pair in enumerate(node.meta["val"].shape)):
        if str(size) not in bounds:
            continue
        traced, given = bounds[str(size)], size.node.hint
        for past in (float(traced.lower) - 1, float(traced.upper) + 1):
            which = f"a size of {past:.0f} along axis {axis}"
            if 1 < past <= LARGEST_PROBE:  # The exporter bounds every size by 2, branch or not.
                index = torch.arange(int(past)) % given
                probes[which] = [
                    x.index_select(axis, index.to(x.device))
                    if x.shape[axis : axis + 1] == (given,)
                    else x
                    for x in example
                ]
            elif LARGEST_PROBE < past < torch.inf:
                warn(f"The model may branch at {which}, where the file is unchecked.", UserWarning)
    return probes


def _given_names(options: dict[str, Any], key: str, names: list[str]) -> list[str]:
    given = options.pop(key, None) or []
    if isinstance(given, str) or len(given) > len(names):
        raise ValueError(f"{key} is {given!r}; give a list with one name for each of {names}.")
    if list(given) != names and set(given) == set(names):
        warn(
            f"{key} would swap the names {names}, so each keeps its own, in this order.",
            UserWarning,
        )
        return names
    return [*given, *names[len(given) :]]


def _name_inputs(inputs: Any) -> dict[str, Tensor]:
    if isinstance(inputs, tuple | list):
        named = {f"input_{at}" if at else "input": each for at, each in enumerate(inputs)}
    else:
        named = dict(inputs) if isinstance(inputs, Mapping) else {"input": inputs}
    for name, value in named.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"inputs has a {type(value).__name__} as {name!r}; give tensors.")
    return named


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
