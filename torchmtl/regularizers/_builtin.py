"""What the package's own regularizers share: they are immutable values."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor
from typing_extensions import Self

from torchmtl._opting import is_builtin
from torchmtl._storable import Storable
from torchmtl.prox import Amount, amount, widen
from torchmtl.regularizers import _ask as ask
from torchmtl.regularizers._abilities import (
    Composes,
    HasDomain,
    Prepares,
    SelectsFeatures,
    StepsPerFeature,
    Structure,
)
from torchmtl.regularizers._arguments import cast, is_learnt, is_zero, read_array
from torchmtl.regularizers._base import Regularizer

LONGEST_SHOWN = 8


class Value(Regularizer, Storable, Prepares, Composes):
    """A regularizer that is compared, hashed, shown and stored by its constructor's arguments.

    It calls its own abilities through `ask` too, since a user's subclass may have taken the names.
    """

    # The constructor's arguments, each kept in the attribute of that name.
    _fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, **options: Any) -> None:
        """An ability hides no name of a user's mixin that comes later among the bases."""
        super().__init_subclass__(**options)
        ours = [base for base in cls.__mro__ if is_builtin(base)]
        abilities = [base for base in ours if not issubclass(base, Regularizer)]
        for name in {name for base in abilities for name in vars(base) if name[0] != "_"}:
            owners = [base for base in cls.__mro__ if base not in ours and name in vars(base)]
            if owners:
                setattr(cls, name, vars(owners[0])[name])

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def _replace(self, **attributes: Any) -> Self:
        """A copy with some attributes changed, and nothing checked."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **attributes)
        return copy

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def _arguments(self) -> dict[str, Any]:
        return ask.arguments(self) or {}

    def for_solving(self, w: Tensor) -> Self:
        return self._replace(**{key: _settle(value, key, w) for key, value in vars(self).items()})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable, so {name} cannot be changed. Make a new one, "
            "or take a multiple such as 2 * regularizer."
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value) or type(other) is not type(self):
            return NotImplemented
        return self is other or _key(self._arguments()) == _key(ask.arguments(other))

    def __hash__(self) -> int:
        return hash((type(self).__name__, _key(self._arguments())))

    def __repr__(self) -> str:
        arguments = enumerate(self._arguments().items())
        shown = [f"{name}={show(value)}" if at else show(value) for at, (name, value) in arguments]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state)


class Term(Value, SelectsFeatures, HasDomain, ask.HasShortcut):
    """A regularizer with a closed-form prox. Subclasses see checked float32 or float64 weights."""

    # Whether the prox takes one step for each feature.
    _separable: bool = False
    _precedence: int = 1
    _structure: frozenset[Structure] = frozenset()

    @abstractmethod
    def _value(self, w: Tensor) -> Tensor: ...

    @abstractmethod
    def _prox(self, w: Tensor, step: Amount) -> Tensor: ...

    def __call__(self, w: Tensor) -> Tensor:
        return self._value(self._read(w)).to(w.dtype)

    def prox(self, w: Tensor, step: float | Tensor) -> Tensor:
        x = self._read(w)
        step = amount(step, x, x.shape[1] if self._separable else None, "step")
        return self._prox(x, step).to(w.dtype)

    def prox_at(self, step: float | Tensor) -> Callable[[Tensor], Tensor]:
        return lambda w: self._prox(w, step)

    def _read(self, w: Tensor) -> Tensor:
        x = widen(w)
        ask.check(self, x)
        return x

    @property
    def _vanishes(self) -> bool:
        """Whether R is identically 0."""
        return False

    def closed_terms(self) -> tuple[Regularizer, ...]:
        return () if self._vanishes else (self,)

    def precedence(self) -> int:
        return self._precedence

    def structure(self) -> frozenset[Structure]:
        return self._structure

    def on_features(self, features: Tensor) -> Regularizer | None:
        return self

    def make_feasible(self, w: Tensor) -> Tensor:
        return w


class Separable(Term, StepsPerFeature):
    """A term whose prox takes one step for each feature."""

    _separable = True


class Weighted(Term):
    """A term that is proportional to its `strength`."""

    _fields: ClassVar[tuple[str, ...]] = ("strength",)
    strength: float | Tensor
    # Known from the start, so that a training step never has to look into a tensor.
    _all_zero: bool

    def _set_strength(self, strength: Amount) -> None:
        all_zero = isinstance(strength, Tensor) and not is_learnt(strength) and not strength.any()
        self._set(strength=strength, _all_zero=all_zero)

    def _strength(self, like: Tensor) -> Amount:
        return cast(self.strength, like)

    @property
    def _vanishes(self) -> bool:
        return self._all_zero or is_zero(self.strength)

    def times(self, factor: Amount) -> Regularizer:
        strength = self._strength(factor) if isinstance(factor, Tensor) else self.strength
        all_zero = self._all_zero or is_zero(factor)
        return self._replace(strength=strength * factor, _all_zero=all_zero)

    def plus(self, other: Regularizer) -> Regularizer | None:
        if not isinstance(other, Weighted) or self._replace(strength=other.strength) != other:
            return None
        both = (self.strength, other.strength)
        # A sum of learnt strengths would not follow them as they change.
        if any(map(is_learnt, both)) or len({len(s) for s in both if isinstance(s, Tensor)}) > 1:
            return None
        return self._replace(strength=self.strength + other.strength)


def show(value: Any) -> str:
    """An argument in a few characters."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, Tensor):
        return repr(value)
    if value.ndim > 1 or value.numel() > LONGEST_SHOWN:
        return f"<{' × '.join(map(str, value.shape))} values>"
    return f"[{', '.join(map(show, value.tolist()))}]" if value.ndim else show(value.item())


def _key(value: Any) -> Any:
    """A hashable stand-in. A learnt tensor changes, so it is equal only to itself."""
    if isinstance(value, dict):
        return tuple((name, _key(each)) for name, each in value.items())
    if isinstance(value, Tensor):
        return ("learnt", id(value)) if is_learnt(value) else tuple(value.flatten().tolist())
    return value


def _settle(value: Any, name: str, like: Tensor) -> Any:
    if isinstance(value, Regularizer):
        return ask.for_solving(value, like)
    if isinstance(value, tuple):
        return tuple(_settle(each, name, like) for each in value)
    if not isinstance(value, Tensor):
        return value
    if is_learnt(value):
        read_array(value, name.lstrip("_"), infinite=True)  # It may have changed since.
    if value.ndim == 0:
        return value.item()
    return value.to(like if value.is_floating_point() else like.device).detach()
