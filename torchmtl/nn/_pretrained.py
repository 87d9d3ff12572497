"""What a model of Hugging Face's libraries declares, and expects of the modules in it."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import nn

# The names of sentence-transformers for the poolings.
POOLINGS = {"cls_token": "cls", "mean_tokens": "mean", "max_tokens": "max", "lasttoken": "last"}


class StartsInPretrained(nn.Module):
    """A module whose parameters `from_pretrained` initialises if the checkpoint lacks them.

    transformers builds the model on the meta device, gives each missing parameter raw memory, and
    initialises only the kinds of module that it knows. It does ask every module whether it is
    initialised, and this class answers by becoming so.
    """

    _awaits_values = False

    def __init__(self) -> None:
        super().__init__()
        self._awaits_values = torch.empty(0).is_meta

    def reset_parameters(self) -> None:
        """Give every parameter its first value."""
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        asked = name == "_is_hf_initialized" and self._awaits_values
        if asked and not any(p.is_meta for p in self.parameters()):
            self._awaits_values = False
            with torch.no_grad():
                loaded = [(p, p.clone()) for p in self.parameters() if getattr(p, name, False)]
                self.reset_parameters()
                for parameter, value in loaded:
                    parameter.copy_(value)
        return super().__getattr__(name)


def declared_steps(name: str) -> list[str]:
    """A sentence-transformers model's pooling, and its later steps; empty for another model."""
    steps = []
    for module in _read_json(name, "modules.json") or ():
        step = module["type"].rpartition(".")[2]
        if step == "Pooling":
            config = _read_json(name, f"{module['path']}/config.json") or {}
            # Older folders have a flag for each pooling, and newer ones its name.
            flags = [key.removeprefix("pooling_mode_") for key, on in config.items() if on is True]
            modes = config.get("pooling_mode") or [m for m in flags if m != "include_prompt"]
            modes = [modes] if isinstance(modes, str) else modes
            step = " and ".join(POOLINGS.get(mode, mode) for mode in modes) or "mean"
        if step != "Transformer":
            steps.append(step)
    return steps


def _read_json(name: str, file: str) -> Any:
    from transformers.utils import cached_file

    try:
        path = cached_file(name, file)
    except OSError:  # The model has no such file.
        return None
    return None if path is None else json.loads(Path(path).read_text(encoding="utf-8"))
