"""Exact solves at set steps of a training run."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchmtl._numerics import solving
from torchmtl._warnings import warn
from torchmtl.data import Ranks
from torchmtl.nn import MultiTaskLinear
from torchmtl.optim import is_applied, restart
from torchmtl.regularizers import MaxFeatures, ask
from torchmtl.selection import warn_no_feature
from torchmtl.solvers import DataTerm, Solution
from torchmtl.training._each_row import length_of
from torchmtl.training._layers import LayerBudget, cut_layers
from torchmtl.training._limits import can_cut, full_size, limits_of, loosened
from torchmtl.training._options import Options, check_count
from torchmtl.training._prior import loss_of
from torchmtl.training._reader import Reader, each_loader
from torchmtl.training._sample import ReadLimit
from torchmtl.training._solves import HeadSolve, linear_model
from torchmtl.training._undisturbed import batch_statistics

FORMAT = 1
# The shares of the run at which the solves in between begin and end. The backbone has the rest to
# adapt to the last cut.
FIRST_CUT, LAST_CUT = 0.05, 0.4
# The samples together read this share of the run's batches. Reading one costs a third of training.
SAMPLED_SHARE = 0.25
FEWEST_ROWS, MOST_ROWS = 512, 8192


class RefitSchedule:
    """Solve for the head at the start of a training run, at times during it, and at its last step.

    Under `MaxFeatures` or `MaxRank` the head starts with no limit. Each solve in between cuts it by
    the same factor, and the last of them, at 40% of the run, reaches the limit. A cut keeps the
    features or directions that best reproduce the head's scores, and the solve is for those. The
    last solve may turn the directions. Where limits are the whole regularizer, the solves add a
    ridge.

    Args:
        model: As in `refit`.
        batches: As in `refit`. They are read many times, so give a loader or a list.
        loss: As in `refit`.
        steps: How often `step` will be called.
        solves: The number of solves between the first and the last.
        sample_rows: The rows for each solve but the last. By default the samples take about a tenth
            of the run's time, with 512 to 8,192 rows each.
        max_rows: The most rows for the last solve. By default it reads all the batches, or as many
            as the run took if they have no length.
        head: As in `refit`.
        read: As in `refit`.
        forward: As in `refit`.
        process_group: As in `refit`.
        batches_per_step: How many of this rank's batches go into one step of the optimizer, as when
            gradients accumulate.
        validation: Held-out batches, read at each solve up to `sample_rows` or 8,192 rows. They set
            the ridge that the last solve adds, and give `curve`.
        layers: A `MaxFeatures` for the inputs of other linear or convolution layers, by module or
            by name. They are cut when the head is, and each `step` keeps dropped inputs at 0.
        **options: The other keywords of `head.fit`, but for `init`.

    Attributes:
        solution: That of the latest solve, or None. Under a limit it has no gap.
        curve: With `validation`, the least held-out loss at each size of the head's first limit,
            or else of the first layer's. Later sizes have had more training.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> x = torch.randn(200, 20, generator=torch.Generator().manual_seed(0))
        >>> y = x[:, :2] @ torch.tensor([[1.0, 2.0, -1.0], [2.0, -1.0, 1.0]])
        >>> head = mtl.MultiTaskLinear(20, 3, regularizer=mtl.MaxFeatures(2))
        >>> optimizer = mtl.ProximalOptimizer(torch.optim.Adam(head.parameters(), 0.01), head)
        >>> schedule = mtl.RefitSchedule(head, [(x, y)], loss="squared", steps=20)
        >>> for _ in range(20):
        ...     optimizer.zero_grad()
        ...     mtl.MultiTaskLoss("squared")(head(x), y).backward()
        ...     optimizer.step()
        ...     schedule.step()
        >>> schedule.solution.selected_features
        (0, 1)
    """

    # A schedule that version 1.1 pickled has none of these.
    curve: Mapping[int, float] = {}
    _batches_per_step: float = 1
    _validation: Any = None
    _layers: Mapping[Any, LayerBudget] = {}

    def __init__(
        self,
        model: nn.Module,
        batches: Iterable[Any],
        *,
        loss: Any,
        steps: int,
        solves: int = 8,
        sample_rows: int | None = None,
        max_rows: int | None = None,
        head: MultiTaskLinear | None = None,
        read: Callable[[Any], Any] | None = None,
        forward: Callable[[Any], Any] | None = None,
        process_group: Any = "auto",
        batches_per_step: float = 1,
        validation: Iterable[Any] | None = None,
        layers: Mapping[Any, MaxFeatures] | None = None,
        **options: Any,
    ) -> None:
        for loader in *each_loader(batches).values(), *each_loader(validation).values():
            if isinstance(loader, Iterator):
                raise TypeError(
                    f"A {type(loader).__name__} is used up by one pass, but the batches are read "
                    "many times; give a loader or a list."
                )
        if layers is not None and not isinstance(layers, Mapping):
            raise TypeError(f"layers is {layers!r}; give a dict, as {{layer: MaxFeatures(k)}}.")
        if not (isinstance(batches_per_step, int | float) and 0 < batches_per_step < math.inf):
            raise ValueError(f"batches_per_step is {batches_per_step!r}; give a positive number.")
        if "init" in options:
            raise TypeError("init has no meaning here: each solve starts from the head as it is.")
        self.steps = check_count(steps, "steps")
        self.solves = check_count(solves, "solves", least=0)
        self._sample_rows = check_count(sample_rows, "sample_rows", optional=True)
        self._max_rows = check_count(max_rows, "max_rows", optional=True)
        self._reader, self._batches = Reader(model, head, read, forward), batches
        self._options = Options(loss, process_group, options)
        self._head, self._validation = self._reader.head, validation
        self._batches_per_step, self.curve = batches_per_step, {}
        self._layers = {
            key: LayerBudget(self._reader.model, key, own) for key, own in (layers or {}).items()
        }
        self.solution: Solution | None = None
        self._taken, self._cuts, self._started, self._finished = 0, 0, False, False
        self._support: Tensor | None = None
        self._noise: float | None = None
        self._hold()

    @property
    def finished(self) -> bool:
        """Whether the last solve is done."""
        return self._finished

    @property
    def within_limit(self) -> bool:
        """Whether the head's own regularizer and the layers' budgets hold, and not looser ones."""
        if self._finished:
            return True
        in_force = self._regularizer(self._progress(self._cuts))
        return in_force is self._head.regularizer and not self._due(1)

    @property
    def selected_inputs(self) -> dict[Any, tuple[int, ...]]:
        """For each key of `layers`, the positions of the inputs that the layer still reads."""
        return {key: tuple(own.kept.nonzero()[:, 0].tolist()) for key, own in self._layers.items()}

    def start(self) -> None:
        """Make the first solve now, unless it is done. Otherwise the first `step` makes it."""
        if not self._started:
            self._solve(0, last=False)

    def step(self) -> None:
        """Call it after each step of the optimizer. Calls beyond `steps` solve nothing."""
        for layer in self._layers.values():
            layer.apply()
        if self._finished:
            return
        head = self._head
        if self._taken == 0 and head.regularizer is not None and not is_applied(head):
            warn(
                f"No optimizer applies the head's {head.regularizer!r}, so it holds only right "
                "after each solve. Wrap the optimizer: ProximalOptimizer(optimizer, model).",
                UserWarning,
            )
        self._taken += 1
        self.start()  # A cut must never go by the random start.
        due = sum(self._step_of(cut) <= self._taken for cut in range(self.solves))
        if self._taken >= self.steps:
            self.finish()
        elif due > self._cuts:
            self._solve(due, last=False)
        elif (before := getattr(self, "_held_under", head.regularizer)) is not head.regularizer:
            # The user has replaced the regularizer. A schedule of version 1.1 cannot tell.
            if limits_of(before) != limits_of(head.regularizer):
                self._solve(self._cuts, last=False)
            self._hold()

    def finish(self) -> Solution:
        """Make the last solve now, within the limit: after an early stop, or for other weights."""
        for layer in self._layers.values():
            layer.note_live_inputs()
        self.start()
        self._solve(self.solves, last=True)
        assert self.solution is not None
        return self.solution

    def state_dict(self) -> dict[str, Any]:
        """The place in the run and the features still in use, as plain numbers and lists."""
        return {
            "format": FORMAT,
            "step": self._taken,
            "cuts": self._cuts,
            "started": self._started,
            "finished": self._finished,
            "support": None if self._support is None else self._support.tolist(),
            "noise": self._noise,
            "curve": [list(point) for point in self.curve.items()],
            "inputs": [own.kept.tolist() for own in self._layers.values()],
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from `state_dict()`. A finished run goes on if `steps` is now larger."""
        if state_dict.get("format") != FORMAT:
            raise ValueError(
                f"state_dict has the format {state_dict.get('format')!r}, but this version of "
                f"torchmtl reads a RefitSchedule's format {FORMAT}."
            )
        support = None if state_dict["support"] is None else torch.tensor(state_dict["support"])
        inputs = state_dict.get("inputs", [])
        ours = [self._head.in_features, *(len(own.kept) for own in self._layers.values())]
        saved = [ours[0] if support is None else support.shape[-1], *map(len, inputs)]
        if saved != ours:
            raise ValueError(
                f"state_dict was saved for a head of {saved[0]} features and layers of {saved[1:]} "
                f"inputs, but these have {ours[0]} and {ours[1:]}."
            )
        for layer, kept in zip(self._layers.values(), inputs, strict=True):
            layer.kept = torch.tensor(kept)
        self._taken, self._started = state_dict["step"], state_dict["started"]
        self._cuts = self.solves if state_dict["finished"] else min(state_dict["cuts"], self.solves)
        self._finished = state_dict["finished"] and self._taken >= self.steps
        self._support, self._noise = support, state_dict.get("noise")
        self.curve = dict(state_dict.get("curve", ()))
        self._hold()

    def _step_of(self, cut: int) -> int:
        done = cut / (self.solves - 1) if self.solves > 1 else 0.5
        return math.ceil(self.steps * (FIRST_CUT + (LAST_CUT - FIRST_CUT) * done))

    def _progress(self, cuts: int) -> float:
        """How far so many cuts go towards the limits, from 0 to 1."""
        return cuts / max(self.solves, 1)

    def _regularizer(self, progress: float) -> Any:
        head = self._head
        return loosened(head.regularizer, (head.out_features, head.in_features), progress)

    def _due(self, progress: float) -> dict[LayerBudget, MaxFeatures]:
        """The layers that read more inputs than they may by then, with their budgets."""
        layers = self._layers.values()
        budgets = {own: loosened(own.budget, own.layer.weight.shape, progress) for own in layers}
        return {own: budget for own, budget in budgets.items() if own.size > budget.k}

    def _hold(self) -> None:
        """Tell the optimizer what applies until the next solve."""
        head, regularizer = self._head, self._regularizer(self._progress(self._cuts))
        self._held_under = head.regularizer
        if self._finished or not limits_of(regularizer):
            head.release()
            return
        for limit in limits_of(regularizer):
            is_met = limit.of != "rank" and self._support is not None
            if is_met or limit.size >= full_size(limit, (head.out_features, head.in_features)):
                regularizer = ask.with_limit(regularizer, limit, None)
        head.hold(regularizer, self._support)

    def _solve(self, cuts: int, last: bool) -> None:
        head, reader, options, step = self._head, self._reader, self._options, self._taken
        if (frozen := self._warn_if_frozen()) and not last:
            return
        progress = 1 if last else self._progress(cuts)
        held_out = self._read_validation()
        if self._started:
            self._record(held_out, self._progress(self._cuts))
        # Steps follow all solves but the last, so those need the features that a step sees.
        # BatchNorm's running statistics lag behind, and at the start they know nothing of the data.
        statistics = nullcontext if last else batch_statistics
        if not frozen and (due := self._due(progress)):
            with statistics(reader.model):
                cut_layers(due, reader, self._batches, options, self._read_limit(last=False), step)
            held_out = self._read_validation()

        limit = self._read_limit(last)
        with statistics(reader.model):
            rows, n_batches = reader.rows(self._batches, options, limit, step, step)
        share, epochs = self._share_and_epochs(n_batches)
        solve = HeadSolve(head, rows, options, last, share, epochs, self._noise, held_out)
        regularizer, support = self._regularizer(progress), None
        # Behind a layer's budget, a head without a regularizer gets the ridge of a limit.
        within = bool(self._layers) if regularizer is None else can_cut(regularizer)
        with solving(rows.x.device):
            if within:
                self.solution, support = solve.within(regularizer)
            else:
                self.solution = solve.plain(regularizer, warm=self._started)
        if not frozen:
            head.load_solution(self.solution)
            restart(head)
            self._record(held_out, progress)
        if self._started:  # A random start says nothing of the labels.
            self._noise = solve.noise
        self._support, self._cuts, self._started, self._finished = support, cuts, True, last
        self._hold()
        if last and not self.solution.support.any():
            warn_no_feature(options.term(head, rows), regularizer)

    def _read_limit(self, last: bool) -> ReadLimit:
        n_batches = self.steps * self._batches_per_step
        if last:
            return ReadLimit(self._max_rows or math.inf, of_streams=n_batches)
        if self._sample_rows is not None:
            return ReadLimit(self._sample_rows)
        return ReadLimit(MOST_ROWS, SAMPLED_SHARE * n_batches / (self.solves + 1), FEWEST_ROWS)

    def _share_and_epochs(self, n_batches: int) -> tuple[float, float]:
        """A sample's share of the batches that training has seen, and how often it saw them."""
        trained = self._taken * self._batches_per_step
        lengths = (length_of(loader) or math.inf for loader in each_loader(self._batches).values())
        seen = min(max(trained, 1), sum(lengths))
        of_ranks = Ranks(self._options.group).gather((n_batches / seen, trained / seen))
        shares, epochs = zip(*of_ranks, strict=True)
        return min(1.0, *shares), min(epochs)

    def _read_validation(self) -> DataTerm | None:
        """The held-out loss, on the same rows at every solve."""
        if self._validation is None:
            return None
        limit = ReadLimit(self._sample_rows or MOST_ROWS)
        rows, _ = self._reader.rows(self._validation, self._options, limit, self._taken)
        return self._options.term(self._head, rows, standardize=False)

    def _record(self, held_out: DataTerm | None, progress: float) -> None:
        """Enter the head's present loss in the curve."""
        if held_out is None:
            return
        model = linear_model(self._head, held_out)
        sizes = [limit.size for limit in limits_of(self._regularizer(progress))]
        sizes += [own.size for own in self._layers.values()]
        size = sizes[0] if sizes else int(model.weight.any(0).sum())
        least = min(loss_of(model, held_out), self.curve.get(size, math.inf))
        self.curve = {**self.curve, size: least}

    def _warn_if_frozen(self) -> bool:
        modules = self._head, *(own.layer for own in self._layers.values())
        if frozen := not all(p.requires_grad for module in modules for p in module.parameters()):
            warn(
                "The head, or a layer with a budget, has a frozen parameter, so the schedule "
                "leaves them as they are and meets no limit. Unfreeze it, or call refit.",
                UserWarning,
            )
        return frozen
