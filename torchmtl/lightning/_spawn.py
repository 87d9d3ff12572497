"""Results that come back from spawned ranks. Lightning returns only weights and metrics."""

import os
import pickle
import tempfile
import uuid
from typing import Any
from weakref import WeakValueDictionary

from lightning.pytorch import Trainer

from torchmtl.lightning._internals import add_to_results, returns_results

_INSTANCES: WeakValueDictionary[str, "ReturnsResults"] = WeakValueDictionary()


class ReturnsResults:
    """An object whose copy in a spawned or forked rank can set attributes of the original."""

    def __init__(self) -> None:
        self._register(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._register(state.get("_address"))

    def _register(self, copied_from: str | None) -> None:
        self._address, self._original, self._process = uuid.uuid4().hex, copied_from, os.getpid()
        _INSTANCES[self._address] = self

    def _send_back(self, trainer: Trainer, **attributes: Any) -> None:
        if returns_results(trainer):
            address = self._address if self._process != os.getpid() else self._original
            add_to_results(trainer, "torchmtl", _Result(address, attributes))


class _Result:
    """Unpickling it sets the attributes of the original."""

    def __init__(self, address: str | None, attributes: dict[str, Any]) -> None:
        self.address, self.attributes = address, attributes

    def __reduce__(self) -> tuple[Any, ...]:
        # The launcher reads its pipe only once the ranks have ended, so a large value would block.
        with tempfile.NamedTemporaryFile(suffix=".pickle", delete=False) as file:
            pickle.dump(self.attributes, file)
        return _set_attributes, (self.address, file.name)


def _set_attributes(address: str, path: str) -> None:
    try:
        if address in _INSTANCES:
            with open(path, "rb") as file:
                vars(_INSTANCES[address]).update(pickle.load(file))
    finally:
        os.remove(path)
