"""What the package's own regularizers share: they are immutable values."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torchmtl._constants import placed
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
from torchmtl.regularizers._arguments import cast, is_learnt, is_zero, read_array, read_number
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

    def for_solving(self, w: Tensor) -> Regularizer:
        return self._replace(**{key: _detached(value, key, w) for key, value in vars(self).items()})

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
    # Whether R depends only on the sizes of the entries and grows with them, without being a norm
    # that nests. Its prox may then follow that of `NonNegative`.
    _ignores_signs: ClassVar[bool] = False
    # 0 is for smooth terms, 1 for a low rank, 2 to 4 for ties and zeros, and more for constraints.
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
    """A term that is proportional to its `strength`. An infinite one holds its weights at 0."""

    _fields: ClassVar[tuple[str, ...]] = ("strength",)
    strength: float | Tensor
    # Whether all strengths are 0, and whether some are infinite. Both are known from the start, so
    # that a training step never has to look into a tensor.
    _all_zero: bool
    _excludes: bool

    def __init__(self, strength: float | Tensor) -> None:
        self._set_strength(read_number(strength, "strength"))

    def _set_strength(self, strength: Amount) -> None:
        all_zero = isinstance(strength, Tensor) and not is_learnt(strength) and not strength.any()
        excludes = isinstance(strength, Tensor) and bool(strength.isinf().any())
        self._set(strength=strength, _all_zero=all_zero, _excludes=excludes)

    def _strength(self, like: Tensor) -> Any:
        strength: Any = cast(self.strength, like)
        if not self._excludes:
            return strength
        # A huge strength has the same prox, and its products with 0 are not NaN.
        return strength.clamp_max(torch.finfo(like.dtype).max ** 0.45)

    def _spread(self, values: Tensor) -> Tensor:
        """From one value for each strength, a tensor that broadcasts to the weight."""
        return values

    def _excluded(self, w: Tensor) -> Tensor:
        """A mask of the entries of `w` that are held at 0."""
        assert isinstance(self.strength, Tensor)
        return self._spread(placed(self.strength, widen(w)).isinf())

    def __call__(self, w: Tensor) -> Tensor:
        value = super().__call__(w)
        if not self._excludes:
            return value
        return value.masked_fill((w * self._excluded(w)).any(), torch.inf)

    def make_feasible(self, w: Tensor) -> Tensor:
        return w * ~self._excluded(w) if self._excludes else w

    @property
    def _vanishes(self) -> bool:
        return self._all_zero or is_zero(self.strength)

    def times(self, factor: Amount) -> Regularizer:
        return self._replace(
            strength=scaled_strengths(self.strength, factor),
            _all_zero=self._all_zero or is_zero(factor),
            _excludes=self._excludes and not is_zero(factor),
        )

    def plus(self, other: Regularizer) -> Regularizer | None:
        # A sum of learnt strengths would not follow them as they change.
        if type(other) is not type(self) or is_learnt(self.strength) or is_learnt(other.strength):
            return None
        if self._replace(strength=1.0) != other._replace(strength=1.0):
            return None
        try:
            strength = self.strength + other.strength
        except RuntimeError:  # Their shapes differ, which `check_shape` will report.
            return None
        return self._replace(strength=strength, _excludes=self._excludes or other._excludes)


def scaled_strengths(strength: Amount, factor: Amount) -> Amount:
    """The product. Infinity stays, unless the factor is the plain number 0."""
    if not isinstance(strength, Tensor):
        return strength * factor
    strength = placed(strength, factor) if isinstance(factor, Tensor) else strength
    product = strength.masked_fill(infinite := strength.isinf(), 0) * factor
    return product if is_zero(factor) else product.masked_fill(infinite, torch.inf)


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
    if is_learnt(value):
        return "learnt", id(value)
    return (value.shape, *value.flatten().tolist()) if isinstance(value, Tensor) else value


def _detached(value: Any, name: str, like: Tensor) -> Any:
    """An attribute for a solve: its tensors are detached and like `like`, or become numbers."""
    if isinstance(value, Regularizer):
        return ask.for_solving(value, like)
    if isinstance(value, tuple):
        return tuple(_detached(each, name, like) for each in value)
    if not isinstance(value, Tensor):
        return value
    if is_learnt(value):  # It may have changed since it was checked.
        read_array(value, name.lstrip("_"), infinite=name != "center", signed=name == "center")
    if value.ndim == 0:
        return value.item()
    return value.to(like if value.is_floating_point() else like.device).detach()
