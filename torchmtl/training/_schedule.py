"""Exact solves at set steps of a training run."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchmtl._warnings import warn
from torchmtl.data import Ranks
from torchmtl.nn import MultiTaskLinear
from torchmtl.optim import is_applied, restart
from torchmtl.regularizers import Limit, Regularizer, ask
from torchmtl.selection import warn_no_feature
from torchmtl.solvers import Solution, run
from torchmtl.training._batch import Batch
from torchmtl.training._each_row import length_of
from torchmtl.training._options import Options, check_count
from torchmtl.training._prior import Exposure
from torchmtl.training._reader import Reader, each_loader
from torchmtl.training._sample import Amount
from torchmtl.training._within_limit import Sample, as_start, limit_to_cut, solve_within

FORMAT = 1
# The shares of the run at which the solves in between begin and end. The backbone has the rest to
# adapt to the last cut.
FIRST_CUT, LAST_CUT = 0.05, 0.4
# The samples together read this share of the run's batches. Reading one costs a third of training.
SAMPLED_SHARE = 0.25
FEWEST_ROWS, MOST_ROWS = 512, 8192
# A sample's own error is far above this.
SAMPLE_TOL = 1e-2


class RefitSchedule:
    """Solve for the head at the start of a training run, at times during it, and at its last step.

    Under `MaxFeatures` or `MaxRank` the head starts with no limit. Each solve in between cuts it by
    the same factor, and the last of them, at 40% of the run, reaches the limit. A cut keeps the
    features or directions that best reproduce the head's scores, and the solve is for those. The
    last solve may turn the directions. Where the limit is the whole regularizer, the solves add a
    ridge.

    Args:
        model: As in `refit`.
        batches: As in `refit`. They are read many times, so give a loader or a list.
        loss: As in `refit`.
        steps: How often `step` will be called.
        solves: The number of solves between the first and the last.
        sample_rows: The rows for each solve but the last. By default the samples take about a tenth
            of the run's time, with 512 to 8,192 rows each.
        max_rows: The most rows for the last solve. By default it reads all the batches, or `steps`
            of them if they have no length.
        head: As in `refit`.
        read: As in `refit`.
        forward: As in `refit`.
        process_group: As in `refit`.
        batches_per_step: How many of this rank's batches go into one step of the optimizer, as when
            gradients accumulate.
        **options: The other keywords of `head.fit`, but for `init`.

    Attributes:
        solution: That of the latest solve, or None. Under a limit it has no gap.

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

    _batches_per_step: float = 1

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
        **options: Any,
    ) -> None:
        for loader in each_loader(batches).values():
            if isinstance(loader, Iterator):
                raise TypeError(
                    f"batches is a {type(loader).__name__}, which is used up by one pass; give a "
                    "loader or a list."
                )
        if not (isinstance(batches_per_step, Real) and 0 < batches_per_step < math.inf):
            raise ValueError(f"batches_per_step is {batches_per_step!r}; give a positive number.")
        self._batches_per_step = batches_per_step
        if "init" in options:
            raise TypeError("init has no meaning here: each solve starts from the head as it is.")
        self.steps = check_count(steps, "steps")
        self.solves = check_count(solves, "solves", least=0)
        self._sample_rows = check_count(sample_rows, "sample_rows", optional=True)
        self._max_rows = check_count(max_rows, "max_rows", optional=True)
        self._reader, self._batches = Reader(model, head, read, forward), batches
        self._options = Options(loss, process_group, options)
        self._head = self._reader.head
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
        """Whether the head's own regularizer holds by now, and not a looser one."""
        return self._finished or self._regularizer(self._cuts) is self._head.regularizer

    def start(self) -> None:
        """Make the first solve now, unless it is done. Otherwise the first `step` makes it."""
        if not self._started:
            self._solve(0, last=False)

    def step(self) -> None:
        """Call it after each step of the optimizer. Calls beyond `steps` do nothing."""
        if self._finished:
            return
        if self._taken == 0:
            self._warn_if_unapplied()
        self._taken += 1
        self.start()  # A cut must never go by the random start.
        due = sum(self._step_of(cut) <= self._taken for cut in range(self.solves))
        if self._taken >= self.steps:
            self.finish()
        elif due > self._cuts:
            self._solve(due, last=False)

    def finish(self) -> Solution:
        """Make the last solve now, within the limit: after an early stop, or for other weights."""
        self.start()
        return self._solve(self.solves, last=True)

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
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from `state_dict()`. A finished run goes on if `steps` is now larger."""
        if state_dict.get("format") != FORMAT:
            raise ValueError(
                f"state_dict has the format {state_dict.get('format')!r}, but this version of "
                f"torchmtl reads a RefitSchedule's format {FORMAT}."
            )
        support = state_dict["support"]
        if support is not None and len(support) != self._head.in_features:
            raise ValueError(
                f"state_dict was saved for a head of {len(support)} features, but this one has "
                f"{self._head.in_features}."
            )
        self._taken, self._started = state_dict["step"], state_dict["started"]
        self._cuts = self.solves if state_dict["finished"] else min(state_dict["cuts"], self.solves)
        self._finished = state_dict["finished"] and self._taken >= self.steps
        self._support = None if support is None else torch.tensor(support)
        self._noise = state_dict.get("noise")
        self._hold()

    def _step_of(self, cut: int) -> int:
        done = cut / (self.solves - 1) if self.solves > 1 else 0.5
        return math.ceil(self.steps * (FIRST_CUT + (LAST_CUT - FIRST_CUT) * done))

    def _regularizer(self, cuts: int, last: bool = False) -> Regularizer | None:
        """The head's regularizer, with its limits as they are after so many cuts."""
        regularizer, head = self._head.regularizer, self._head
        if regularizer is None or last or (cuts > 0 and cuts == self.solves):
            return regularizer
        for limit in ask.limits(regularizer):
            full = _full_size(limit, head)
            if limit.size < full:
                size = full * (max(limit.size, 1) / full) ** (cuts / max(self.solves, 1))
                regularizer = ask.with_limit(regularizer, limit, round(size))
        return regularizer

    def _hold(self) -> None:
        """Tell the optimizer what applies until the next solve."""
        regularizer = self._regularizer(self._cuts)
        if self._finished or regularizer is None or not ask.limits(regularizer):
            self._head.release()
            return
        fixed = limit_to_cut(regularizer) if self._support is not None else None
        for limit in ask.limits(regularizer):
            if limit == fixed or limit.size >= _full_size(limit, self._head):
                regularizer = ask.with_limit(regularizer, limit, None)
        self._head.hold(regularizer, self._support)

    def _solve(self, cuts: int, last: bool) -> Solution:
        head, regularizer = self._head, self._regularizer(cuts, last)
        ranks, method = Ranks(self._options.group), dict(self._options.of_the_method)
        rows, n_batches = self._reader.rows(
            self._batches, self._options, self._amount(last), self._taken
        )
        if not last:
            # A rare label may be missing from a sample, which is no fault of the data.
            method.update(tol=method.get("tol") or SAMPLE_TOL, data_warnings=False)
        support = None
        if regularizer is not None and (limit := limit_to_cut(regularizer)) is not None:
            trained = self._taken * self._batches_per_step
            lengths = [
                length_of(loader) or math.inf for loader in each_loader(self._batches).values()
            ]
            seen = min(max(trained, 1), sum(lengths))
            shares, passes = zip(*ranks.gather((n_batches / seen, trained / seen)), strict=True)
            sample = Sample(rows, min(1.0, *shares), Exposure(min(passes), self._noise))
            solution, support, exposure = solve_within(
                head, sample, self._options, regularizer, limit, last=last, method=method
            )
            if self._started:  # A random start says nothing of the labels.
                self._noise = exposure.noise
        else:
            solution = self._solve_as_it_is(rows, regularizer, last, method)
        head.load_solution(solution)
        restart(head)
        self.solution, self._support = solution, support
        self._cuts, self._started, self._finished = cuts, True, last
        self._hold()
        if last and not solution.support.any():
            warn_no_feature(self._options.term(head, rows), regularizer)
        return solution

    def _solve_as_it_is(
        self, rows: Batch, regularizer: Regularizer | None, last: bool, method: dict[str, Any]
    ) -> Solution:
        head, term = self._head, self._options.term(self._head, rows)
        start = as_start(term, head.weight, head.bias, dict(head.parts))
        init = start if self._started else None
        solution = run(term, regularizer, init=init, must_step=True, **method)
        if last:
            return solution
        # A task that the sample missed keeps what it has learnt. So does a head that would be
        # left empty: the backbone would get no gradient, and its features could never grow.
        missed = (term.task_weights == 0) | ~solution.support.any()
        missed = missed.repeat_interleave(torch.tensor(term.widths, device=missed.device))

        def kept(old: Tensor, new: Tensor) -> Tensor:
            return old.to(new).where(missed.view(-1, *[1] * (new.ndim - 1)), new)

        return replace(
            solution,
            weight=kept(start.weight, solution.weight),
            bias=kept(start.bias, solution.bias),
            parts={name: kept(start.parts[name], part) for name, part in solution.parts.items()},
        )

    def _amount(self, last: bool) -> Amount:
        n_batches = self.steps * self._batches_per_step
        if last:
            return Amount(self._max_rows or math.inf, of_streams=n_batches)
        if self._sample_rows is not None:
            return Amount(self._sample_rows)
        return Amount(MOST_ROWS, SAMPLED_SHARE * n_batches / (self.solves + 1), FEWEST_ROWS)

    def _warn_if_unapplied(self) -> None:
        if self._head.regularizer is not None and not is_applied(self._head):
            warn(
                f"No optimizer applies the head's {self._head.regularizer!r}, so it holds only "
                "right after each solve. Wrap the optimizer: ProximalOptimizer(optimizer, model).",
                UserWarning,
            )


def _full_size(limit: Limit, head: MultiTaskLinear) -> int:
    """The size from which on a limit excludes nothing."""
    return head.in_features if limit.of == "features" else min(head.in_features, head.out_features)
