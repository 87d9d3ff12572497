"""Results that come back from spawned ranks. Lightning returns only weights and metrics."""

import os
import pickle
import tempfile
import uuid
from typing import Any
from weakref import WeakValueDictionary

from lightning.pytorch import Trainer

_WAITING: WeakValueDictionary[str, "Returning"] = WeakValueDictionary()


class Returning:
    """An object whose copy in a spawned or forked rank can set an attribute of the original."""

    def __init__(self) -> None:
        self._wait(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._wait(state.get("_address"))

    def _wait(self, copied_from: str | None) -> None:
        self._address, self._original, self._process = uuid.uuid4().hex, copied_from, os.getpid()
        _WAITING[self._address] = self

    def _send_back(self, trainer: Trainer, name: str, value: Any) -> None:
        """Have the launcher take the value along with its own results, if it has any."""
        launcher: Any = trainer.strategy.launcher
        collect = getattr(launcher, "get_extra_results", None)
        if collect is not None:
            forked = self._process != os.getpid()
            parcel = _Parcel(self._address if forked else self._original, name, value)
            launcher.get_extra_results = lambda run: {**collect(run), f"torchmtl/{name}": parcel}


class _Parcel:
    """Delivers itself when it is unpickled."""

    def __init__(self, address: str | None, name: str, value: Any) -> None:
        self.address, self.name, self.value = address, name, value

    def __reduce__(self) -> tuple[Any, ...]:
        # The launcher reads its pipe only once the ranks have ended, so a large value would block.
        with tempfile.NamedTemporaryFile(suffix=".pickle", delete=False) as file:
            pickle.dump(self.value, file)
        return _deliver, (self.address, self.name, file.name)


def _deliver(address: str, name: str, path: str) -> None:
    try:
        if address in _WAITING:
            with open(path, "rb") as file:
                setattr(_WAITING[address], name, pickle.load(file))
    finally:
        os.remove(path)
