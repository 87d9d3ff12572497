"""From a sparse or low-rank head to a smaller network of plain torch modules."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmtl._frames import list_some
from torchmtl._warnings import warn
from torchmtl.nn import _layers
from torchmtl.nn._linear import MultiTaskLinear
from torchmtl.nn._plain_head import is_affine, plain_head, reloadable_head
from torchmtl.nn._pooled import Pooled
from torchmtl.nn._same_outputs import evaluating, map_tensors, run, same_output


@torch.inference_mode(False)  # A new weight learns from autograd whether it is frozen.
@torch.enable_grad()
def narrow(
    *modules: nn.Module, factor: bool | None = None, inputs: Any = None, example: Any = None
) -> Any:
    """A copy of a network without the units that it does not use, with the same outputs.

    The head keeps only the features in `head.support`, and so does the last `nn.Linear` or
    convolution before it. Between them may stand torch's elementwise activations, dropout,
    `PReLU`, batch and instance norms, pooling, upsampling and `Flatten`. After any other layer,
    such as `LayerNorm`, or one that has a hook or is used twice, the units stay, and the small head
    selects its columns. Earlier layers lose the units that the next gives no weight.

    The head becomes an `nn.Linear`, or a `torch.fx` module if it selects columns or returns a dict.
    It scores all tasks and takes no `task=`; it takes a dict if the head's latest input was one.
    It is checked against the head on random features. A head whose own `forward` or hooks give
    other scores stays as it is, with a warning. In a model that has `save_pretrained`, the head
    keeps its shape, so that `from_pretrained` can load it.

    Args:
        modules: An `nn.Sequential`, nested or not, that ends in a `MultiTaskLinear`. Or the layers
            one by one, as in `layer, head = narrow(layer, head)`; whatever a model's `forward`
            does between them must then treat each unit or channel by itself. Or any other model,
            whose heads then select their columns.
        factor: Whether a head of low rank becomes two thin layers, where those are smaller and
            keep every task's scores. None does so under `MaxRank`.
        inputs: The input features or channels that the copy will get, as positions or booleans.
            The first layer must give the others no weight.
        example: An input of the whole model, as in `export_onnx`, with all its features. The copy
            is checked on it in eval mode. If its outputs differ, it keeps its units; if they still
            do, it raises.

    Returns:
        Plain torch modules, in the structure given. The originals are not changed.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> head = mtl.MultiTaskLinear(8, 3)
        >>> head.weight.data[:, 2:] = 0
        >>> mtl.narrow(torch.nn.Sequential(torch.nn.Linear(5, 8), torch.nn.ReLU(), head))
        Sequential(
          (0): Linear(in_features=5, out_features=2, bias=True)
          (1): ReLU()
          (2): Linear(in_features=2, out_features=3, bias=True)
        )
    """
    given = nn.Sequential(*modules)
    given.training = any(module.training for module in modules)
    if inputs is None and not _heads(given[-1:]):
        raise TypeError(
            f"The last module is a {type(modules[-1] if modules else None).__name__}, and holds no "
            "MultiTaskLinear. Give a model that holds a head, or the layers that end in one, as in "
            "narrow(layer, head)."
        )
    if example is None:
        return _narrowed(given, factor, inputs, drop=True, checked=False)
    with torch.no_grad(), evaluating(given):
        wanted = run(given[0] if len(given) == 1 else given, example)
    for drop in (True, False):
        small = _narrowed(given, factor, inputs, drop=drop, checked=True)
        taken = example if inputs is None else _select_inputs(given, inputs, example)
        if (fault := _fault(small, taken, wanted)) is None:
            return small
    raise ValueError(
        f"With a plain head, the model {fault}. It may call its head with task=, read the head's "
        "attributes, or hold its inputs along another axis; serve it without narrow."
    )


def _select_inputs(model: nn.Sequential, inputs: Any, example: Any) -> Any:
    """The example with only these inputs of the first layer that has a weight."""
    flattens = False
    for slot in _layers.chain_of(model, ()):
        if (is_head := isinstance(slot.module, MultiTaskLinear)) or slot.dimensions is not None:
            break
        flattens |= slot.flattens
    axis, kept = (
        slot.module.dim if is_head else -1 - (slot.dimensions or 0),
        torch.as_tensor(inputs),
    )

    def select(x: Tensor) -> Tensor:
        return (x.flatten(1) if flattens else x).movedim(axis, 0)[kept.cpu()].movedim(0, axis)

    return map_tensors(select, example)


def _fault(small: nn.Module, example: Any, wanted: list[tuple[str, Tensor]]) -> str | None:
    try:
        with torch.no_grad(), evaluating(small):
            pairs = list(zip(run(small, example), wanted, strict=True))
    except Exception as error:  # The model's own code runs here.
        return f"fails on the example ({type(error).__name__}: {error})"
    wrong = [name for (_, found), (name, value) in pairs if not same_output(found, value)]
    return f"gives other outputs on the example, as {list_some(wrong)}" if wrong else None


def _narrowed(
    given: nn.Sequential, factor: bool | None, inputs: Any, drop: bool, checked: bool
) -> Any:
    """The copy. With `drop` its layers lose units, and otherwise its heads select columns."""
    model = _layers.copied(given)
    heads = _heads(model)
    poolings = [each.pooling for each in model.modules() if isinstance(each, Pooled)]
    pooled_tasks = [set(pooling) for pooling in poolings if isinstance(pooling, dict)]
    for head in heads.values():  # One that was loaded has had no input yet.
        if isinstance(head.tasks, dict) and set(head.tasks) in pooled_tasks:
            head._takes_dict = True
    plain = {head for head in set(heads.values()) if _can_be_replaced(head, checked)}
    offered = _drop(model, plain, inputs, drop)

    savers = [each for each in model.modules() if hasattr(each, "save_pretrained")]
    saved_by = {head: saver for saver in savers for head in plain & set(saver.modules())}
    if factor and saved_by:
        warn("from_pretrained cannot load a head that narrow has factored.", UserWarning)
    small = {
        head: reloadable_head(head, saved_by[head])
        if head in saved_by and not factor
        else plain_head(head, offered.get(head), factor)
        for head in plain
    }
    for path, head in reversed(heads.items()):  # A head within another comes first.
        model.set_submodule(path, small.get(head, head))
    return model[0] if len(model) == 1 else model


def _drop(model: nn.Sequential, heads: set[Any], inputs: Any, units: bool) -> dict[Any, Any]:
    """Drop inputs and `units` from the layers. Returns the features that are left to a head."""
    tied, is_whole, offered = _layers.tied_layers(model), len(model) == 1, {}
    # The hooks of the whole model see the same input and output as before.
    opened = is_whole and inputs is None and type(model[0]) is nn.Sequential
    chain = list(_layers.chain_of(model[0] if opened else model, tied))
    if units and chain and (head := chain[-1].module) in heads - tied and head.dim in (-1, 1):
        reads = 0 if head.dim == -1 else None
        offered[head] = _layers.drop_units(chain[:-1], head.support, reads, is_whole)
    for part in model:  # The user's forward may do anything between the parts.
        if units and _layers.is_chain(part):
            _layers.drop_inner_units(list(_layers.chain_of(part, tied)))
    return offered if inputs is None else offered | _layers.drop_inputs(chain, inputs, heads)


def _heads(model: nn.Module) -> dict[str, MultiTaskLinear]:
    """The heads by their paths. One that is used twice has two."""
    modules = model.named_modules(remove_duplicate=False)
    return {path: module for path, module in modules if isinstance(module, MultiTaskLinear)}


def _can_be_replaced(head: MultiTaskLinear, checked: bool) -> bool:
    own = f"The forward or the hooks of this {type(head).__name__}"
    if not is_affine(head):
        warn(
            f"{own} change its scores, so narrow keeps it and its features as they are. Move "
            "that step into a layer before or after the head.",
            UserWarning,
        )
        return False
    if not checked and _layers.is_altered(head, MultiTaskLinear):
        warn(
            f"{own} changed nothing on random features, so narrow leaves them out. Give "
            "example= to check that on an input of yours.",
            UserWarning,
        )
    return True
