"""What is kept for each regularized parameter, and how it is stored.

It lies beside the inner optimizer's own entries, as `optimizer.state[parameter]["proximal"]`, so
every tool that moves, shards or saves an optimizer's state takes it along.
"""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchmtl._sharding import working_dtype
from torchmtl.optim._inner import parameters

KEY = "proximal"
FORMAT = 1

State = dict[str, Any]


def get(optimizer: Optimizer, parameter: Tensor) -> State:
    return optimizer.state.get(parameter, {}).get(KEY, {})


def hide(optimizer: Optimizer, parameter: Tensor) -> None:
    """Remove the state for the inner step: optimizers set up their own only in an empty entry."""
    optimizer.state.get(parameter, {}).pop(KEY, None)


def put(optimizer: Optimizer, parameter: Tensor, state: State) -> None:
    optimizer.state[parameter][KEY] = state


def moved_to(state: State, parameter: Tensor, *, copy: bool = False) -> State:
    """The state on the parameter's device and in its working dtype."""
    device, dtype = parameter.device, working_dtype(parameter)
    return {
        name: value.to(device, dtype, copy=copy) if isinstance(value, Tensor) else value
        for name, value in state.items()
    }


def save(optimizer: Optimizer) -> dict[str, Any]:
    """The inner optimizer's state dict, with our state in its parameters' entries.

    If that dict has another shape than torch's, ours is one entry beside the rest.
    """
    ours = {p: dict(state) for p in parameters(optimizer) if (state := get(optimizer, p))}
    for state in ours.values():
        state.pop("overlap", None)
        if "step" in state:  # A captured graph counts in a tensor.
            state["step"] = int(state["step"])
    # The inner dict may share its entries with the state, so it is made from entries without ours.
    entries = {parameter: optimizer.state[parameter] for parameter in ours}
    try:
        optimizer.state.update({p: _without_ours(entry) for p, entry in entries.items()})
        saved = optimizer.state_dict()
    finally:
        optimizer.state.update(entries)
    numbered = _numbered(saved, optimizer)
    by_number = {number: ours[p] for number, p in numbered.items() if p in ours}
    if not _has_torch_layout(saved):
        return {**saved, KEY: by_number}
    entries = dict(saved["state"])
    entries |= {n: {**entries.get(n, {}), KEY: state} for n, state in by_number.items()}
    if entries and all(entry.keys() <= {KEY} for entry in entries.values()):
        # Plain SGD keeps nothing, and torch.distributed.checkpoint wants an entry for every
        # parameter as soon as one has any.
        entries = {n: entries.get(n) or {KEY: {"format": FORMAT}} for n in numbered}
    return {**saved, "state": entries}


def load(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    """Load what `save` gave, or the inner optimizer's own state dict. An error changes nothing."""
    # Ours is kept from the inner optimizer, which would round it to the parameter's dtype.
    ours, inner = dict(saved.get(KEY, {})), _without_ours(saved)
    if _has_torch_layout(saved):
        entries = saved["state"].items()
        ours = {number: entry[KEY] for number, entry in entries if KEY in entry}
        inner["state"] = {n: _without_ours(entry) for n, entry in entries if set(entry) != {KEY}}
    states = {}
    for number, parameter in _numbered(saved, optimizer).items():
        if number in ours:
            _check(ours[number], parameter)
            if "step" in ours[number]:
                states[parameter] = moved_to(ours[number], parameter, copy=True)
    optimizer.load_state_dict(inner)
    for parameter in parameters(optimizer):
        hide(optimizer, parameter)
    for parameter, state in states.items():
        put(optimizer, parameter, state)


def _without_ours(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if name != KEY}


def _has_torch_layout(saved: dict[str, Any]) -> bool:
    return "state" in saved and "param_groups" in saved


def _numbered(saved: dict[str, Any], optimizer: Optimizer) -> dict[Any, Tensor]:
    """Each parameter by its key in a state dict. The inner optimizer reports unequal counts."""
    if not _has_torch_layout(saved):
        return dict(enumerate(parameters(optimizer)))
    numbers = (number for group in saved["param_groups"] for number in group["params"])
    return dict(zip(numbers, parameters(optimizer), strict=False))


def _check(state: State, parameter: Tensor) -> None:
    if state.get("format") != FORMAT:
        raise ValueError(
            f"state_dict holds proximal state in format {state.get('format')}, but this version of "
            f"torchmtl reads format {FORMAT}. Upgrade torchmtl to load it."
        )
    if "subgradients" in state and state["subgradients"].shape[1:] != parameter.shape[:2]:
        raise ValueError(
            f"state_dict was saved for a weight of shape {tuple(state['subgradients'].shape[1:])}, "
            f"but the parameter in its place has shape {tuple(parameter.shape)}. Build the model "
            "and the optimizer as they were when it was saved."
        )
