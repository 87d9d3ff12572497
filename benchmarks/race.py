"""Timing contestants to one gap, each at the loosest tolerance that reaches it."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from benchmarks.arena import Arena, PeerError
from benchmarks.timing import SECONDS_FOR_RUNS, Timing, timed

GAP = 1e-6
LOOSEST, TIGHTEST = 1e-3, 1e-13
# A peer is stopped at this many times the best peer's time so far, since it can no longer win.
BEHIND = 2.0

Attempt = Callable[[float, bool], Timing | None]
Judge = Callable[[Any], float]


@dataclass
class Entry:
    """One contestant's time. If it stopped short, that is a lower bound; NaN if it failed."""

    seconds: float = math.nan
    short: bool = False
    tol: float = LOOSEST
    # The time and the gap at each tolerance tried.
    tried: list[tuple[float, float]] = field(default_factory=list)

    def __str__(self) -> str:
        return "–" if math.isnan(self.seconds) else f"{'>' * self.short}{figure(self.seconds)}"


def climb(
    attempt: Attempt, judge: Judge, limit: float = math.inf, tol: float = LOOSEST, goal: float = GAP
) -> Entry:
    """Tighten the tolerance until the gap is reached."""
    entry = Entry(short=True)
    while tol >= TIGHTEST:
        entry.tol = tol
        if (timing := attempt(tol, False)) is None:
            entry.seconds = limit
            break
        entry.seconds, gap = timing.seconds, judge(timing.result)
        entry.tried.append((timing.seconds, gap))
        if gap <= goal:
            again = attempt(tol, True) if timing.seconds < SECONDS_FOR_RUNS else None
            entry.seconds, entry.short = (again or timing).seconds, False
            break
        tol *= min(max(goal / gap, 0.03), 0.5)
    return entry


def our_entry(
    arena: Arena, solve: Callable[[float], Any], judge: Judge, tol: float = 1e-5, goal: float = GAP
) -> Entry:
    def attempt(tol: float, repeat: bool) -> Timing:
        return timed(lambda: (solve(tol), arena.wait())[0], repeat)

    return climb(attempt, judge, tol=tol, goal=goal)


def peer_entries(
    arena: Arena,
    peers: Iterable[str],
    job: dict[str, Any],
    judge: Judge,
    limit: float,
    tol: float = LOOSEST,
    goal: float = GAP,
) -> list[Entry]:
    def attempt(peer: str, limit: float, tol: float, repeat: bool) -> Timing | None:
        return arena.run(peer, job | {"tol": tol}, limit, repeat)

    entries = []
    for peer in peers:
        try:
            running = arena.has_peers
            entry = (
                climb(partial(attempt, peer, limit), judge, limit, tol, goal)
                if running
                else Entry()
            )
        except PeerError:
            entry = Entry()
        if not (entry.short or math.isnan(entry.seconds)):
            limit = min(limit, max(BEHIND * entry.seconds, 0.5))
        entries.append(entry)
    return entries


def lead(ours: Entry, peers: Sequence[Entry]) -> Entry:
    """The fastest peer's time over ours. It is a lower bound if no peer reached the gap."""
    if ours.short:
        raise RuntimeError("torchmtl stopped short of the gap.")
    ran = [peer for peer in peers if not math.isnan(peer.seconds)]
    finished = [peer for peer in ran if not peer.short]
    best = min((peer.seconds for peer in finished or ran), default=math.nan)
    return Entry(best / ours.seconds, short=not finished)


def geometric_mean(leads: Sequence[Entry]) -> Entry:
    if not leads:
        return Entry()
    mean = math.exp(statistics.fmean(math.log(each.seconds) for each in leads))
    return Entry(mean, short=any(each.short for each in leads))


def figure(value: float) -> str:
    """Two significant digits."""
    return f"{float(f'{value:.2g}'):g}"


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def heading(*cells: str) -> str:
    return f"{row(*cells)}\n{row(*['---'] * len(cells))}"
