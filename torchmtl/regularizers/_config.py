"""Regularizers as plain data, and back."""

from typing import Any

from torchmtl import _storable
from torchmtl._storable import to_config as to_config
from torchmtl.regularizers._base import Regularizer


def from_config(data: dict[str, Any]) -> Regularizer:
    """The regularizer that `to_config` stored."""
    return _storable.from_config(data, Regularizer)
