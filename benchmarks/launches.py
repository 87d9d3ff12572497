"""What the 36 heads ask of a GPU, counted on the stand-in of `tests/accelerator.py`."""

import math
import statistics
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import torch

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.heads import LOOP_BEHIND, Head, objective_to_reach, table_of_heads
from benchmarks.plain_loop import fista
from benchmarks.race import figure, heading, row
from tests.accelerator import Accelerator


class Counts(NamedTuple):
    """A whole run, from inputs on the device. Work is in multiply-adds of matrix products."""

    kernels: int
    read_backs: int
    float32_work: int
    float64_work: int
    bytes_sent: int

    @classmethod
    def of(cls, gpu: Accelerator) -> "Counts":
        work = (gpu.multiply_adds[dtype] for dtype in (torch.float32, torch.float64))
        return cls(gpu.kernels.total(), gpu.read_backs.total(), *work, gpu.bytes_sent)


class Race(NamedTuple):
    """Our counts and iterations, the plain loop's counts, and whether it reached our objective."""

    ours: Counts
    n_iter: int
    loop: Counts
    reached: bool


def count(head: Head) -> Race:
    # Progress reports go by the clock, which runs far slower here than on a GPU.
    with Accelerator() as gpu, mock.patch("torchmtl.solvers._reporter.REPORT_SECONDS", math.inf):
        head = head._replace(X=head.X.cpu().to(gpu.device), y=head.y.cpu().to(gpu.device))
        gpu.reset()
        fit = head.solve()
        ours, goal = Counts.of(gpu), objective_to_reach(head, fit)
        gpu.reset()
        reached = fista(*head[:3], goal, lambda: gpu.kernels.total() < LOOP_BEHIND * ours.kernels)
        return Race(ours, fit.n_iter, Counts.of(gpu), reached)


def launches(arena: Arena) -> Iterator[str]:
    """What the default `solve` asks of a GPU, and a plain loop that is told the optimum.

    Each cell has our kernels and the loop's, and then our read-backs and the loop's.
    """
    races, of_trace = [], []

    def cell(head: Head) -> str:
        ours, n_iter, loop, reached = race = count(head)
        races.append(race)
        if isinstance(head.regularizer, mtl.Trace):
            of_trace.append(ours.read_backs / n_iter)
        mark = "" if reached else ">"
        return f"{ours.kernels} / {mark}{loop.kernels}, {ours.read_backs} / {mark}{loop.read_backs}"

    yield from table_of_heads(arena, cell)
    yield f"\n{heading('geometric mean', 'torchmtl', 'plain loop')}"
    for index, name in enumerate(Counts._fields):
        sides = [race.ours[index] for race in races], [race.loop[index] for race in races]
        means = (statistics.geometric_mean(side) if all(side) else 0 for side in sides)
        yield row(name.replace("_", " "), *(f"{mean:.4g}" for mean in means))
    least, most = figure(min(of_trace)), figure(max(of_trace))
    yield f"\nUnder `Trace` a solve reads back {least} to {most} times for each iteration."
