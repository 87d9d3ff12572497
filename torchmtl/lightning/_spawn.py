"""Results that come back from spawned ranks. Lightning returns only weights and metrics."""

import os
import pickle
import tempfile
import uuid
from typing import Any
from weakref import WeakValueDictionary

from lightning.pytorch import Trainer

from torchmtl.lightning._internals import add_to_results, returns_results
from torchmtl.solvers import Solution

_INSTANCES: WeakValueDictionary[str, "ReturnsResults"] = WeakValueDictionary()


class ReturnsResults:
    """An object whose copy in a spawned or forked rank can set an attribute of the original."""

    def __init__(self) -> None:
        self._register(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._register(state.get("_address"))

    def _register(self, copied_from: str | None) -> None:
        self._address, self._original, self._process = uuid.uuid4().hex, copied_from, os.getpid()
        _INSTANCES[self._address] = self

    def _send_back(self, trainer: Trainer, name: str, value: Any) -> None:
        if returns_results(trainer):
            address = self._address if self._process != os.getpid() else self._original
            # A GPU's tensor would start CUDA in the parent, which could then fork no more.
            value = value.to("cpu") if isinstance(value, Solution) else value
            add_to_results(trainer, f"torchmtl/{name}", _Result(address, name, value))


class _Result:
    """Unpickling it sets the attribute of the original."""

    def __init__(self, address: str | None, name: str, value: Any) -> None:
        self.address, self.name, self.value = address, name, value

    def __reduce__(self) -> tuple[Any, ...]:
        # The launcher reads its pipe only once the ranks have ended, so a large value would block.
        with tempfile.NamedTemporaryFile(suffix=".pickle", delete=False) as file:
            pickle.dump(self.value, file)
        return _set_attribute, (self.address, self.name, file.name)


def _set_attribute(address: str, name: str, path: str) -> None:
    try:
        if address in _INSTANCES:
            with open(path, "rb") as file:
                setattr(_INSTANCES[address], name, pickle.load(file))
    finally:
        os.remove(path)
