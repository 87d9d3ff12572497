"""Time and memory as problems grow. Each solve has a process of its own, under a memory cap.

Memory is the host's, as Linux reports it.
"""

import ctypes
import multiprocessing
import re
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.race import figure, heading, row

MB = 1e6
Problem = dict[str, Any]


class Cost(NamedTuple):
    """Of one solve, in seconds and bytes. `added` is the peak beyond the inputs."""

    seconds: float
    n_iter: int
    x_bytes: int
    added: int
    peak: int


def shared_rows(n: int, d: int, n_tasks: int, dtype: torch.dtype = torch.float64) -> Problem:
    X = torch.randn(n, d, dtype=dtype)
    Y = X[:, :20] @ torch.randn(20, n_tasks, dtype=dtype) + torch.randn(n, n_tasks, dtype=dtype)
    return {"X": X, "y": Y, "regularizer": mtl.L21(0.2 * n_tasks**0.5)}


def logistic(n: int, d: int, n_tasks: int) -> Problem:
    problem = shared_rows(n, d, n_tasks)
    return problem | {"y": problem["y"] > 0, "regularizer": mtl.L21(0.05), "loss": "logistic"}


def uneven_tasks(largest: int) -> Problem:
    """5,000 tasks, whose sizes fall as 1/rank from the largest to 5 rows."""
    sizes = (largest / torch.arange(1, 5001) ** 1.1).long().clamp_min(5)
    task = torch.repeat_interleave(sizes)
    X = torch.randn(len(task), 32, dtype=torch.float64)
    y = (X[:, :5] * torch.randn(5000, 5)[task]).sum(1) + torch.randn(len(task))
    return {"X": X, "y": y, "task": task, "regularizer": mtl.L21(20.0)}


def yahoo_arts() -> Problem:
    data = mtl.datasets.load_yahoo_arts()
    top = mtl.max_strength(data.X, data.y, mtl.L21(1.0))
    return {"X": data.X, "y": data.y, "regularizer": mtl.L21(0.03 * top)}


# Each with its cap on the whole process's data, in bytes.
LARGE = {
    "Yahoo Arts with a bias, sparse": (yahoo_arts, 1.5e9),
    "1,000,000 × 256 × 20, float32": (partial(shared_rows, 10**6, 256, 20, torch.float32), 3e9),
    "100,000 × 256 × 20": (partial(shared_rows, 10**5, 256, 20), 1.5e9),
    "100,000 × 256 × 20, logistic": (partial(logistic, 10**5, 256, 20), 1.5e9),
    "2,000 × 10,000 × 20": (partial(shared_rows, 2000, 10_000, 20), 1.5e9),
    "5,000 tasks of 5 to 50,000 rows, 32 features": (partial(uneven_tasks, 50_000), 1.5e9),
    "5,000 tasks of 5 to 500,000 rows, 32 features": (partial(uneven_tasks, 500_000), 3e9),
}
BASE = (10_000, 500, 20)


def memory(arena: Arena) -> Iterator[str]:
    """Large solves under `L21`: megabytes."""
    yield heading("problem", "seconds", "X", "peak beyond the inputs", "whole process")
    for name, (make, cap) in LARGE.items():
        try:
            cost = _in_a_process(make, arena.device, cap)
        except FileNotFoundError:
            continue
        sizes = (f"{size / MB:,.0f}" for size in (cost.x_bytes, cost.added, cost.peak))
        yield row(name, figure(cost.seconds), *sizes)


def growth(arena: Arena) -> Iterator[str]:
    """From 10,000 × 500 × 20 to ten times one size: the factor on each cost."""
    yield heading("ten times the", "time for each iteration", "memory, with X")
    base = _in_a_process(partial(shared_rows, *BASE), arena.device, 3e9, runs=3)
    for axis, name in enumerate(["rows", "features", "tasks"]):
        shape = (size * 10 if own == axis else size for own, size in enumerate(BASE))
        cost = _in_a_process(partial(shared_rows, *shape), arena.device, 3e9, runs=3)
        slower = (cost.seconds / cost.n_iter) / (base.seconds / base.n_iter)
        larger = (cost.x_bytes + cost.added) / (base.x_bytes + base.added)
        yield row(name, figure(slower), figure(larger))


def embedded(n: int, d: int, n_outputs: int, loss: str, **options: Any) -> Problem:
    """Correlated float32 features about the centre of a class, or those of a row's three labels."""
    labels = torch.randint(n_outputs, (n, 1 if loss == "cross_entropy" else 3))
    centers = torch.randn(n_outputs, d) * (torch.rand(d) ** 2)
    mixing = torch.randn(d, d) / (d * torch.arange(1, d + 1)[:, None] / 20).sqrt()
    X = torch.empty(n, d)
    for rows, own in zip(X.split(10_000), labels.split(10_000), strict=True):
        rows.copy_(centers[own].sum(1) + torch.randn(len(rows), d) @ mixing)
    y = labels[:, 0]
    if loss == "logistic":
        y = torch.zeros(n, n_outputs, dtype=torch.bool).scatter_(1, labels, True)
    top = mtl.max_strength(X, y, mtl.L21(1.0), loss=loss)
    return {"X": X, "y": y, "regularizer": mtl.L21(0.1 * top), "loss": loss, **options}


MANY_OUTPUTS = {
    "10,000 × 384, 1,000 classes": partial(embedded, 10_000, 384, 1000, "cross_entropy"),
    "5,000 × 768, 2,000 labels": partial(embedded, 5000, 768, 2000, "logistic"),
    "200,000 × 256, 1,000 classes, cut short": partial(
        embedded, 200_000, 256, 1000, "cross_entropy", max_iter=5
    ),
    "200,000 × 256, 1,000 labels, cut short": partial(
        embedded, 200_000, 256, 1000, "logistic", max_iter=5
    ),
    "20,000 × 2,048, 1,000 classes, cut short": partial(
        embedded, 20_000, 2048, 1000, "cross_entropy", max_iter=5
    ),
}


def many_outputs(arena: Arena) -> Iterator[str]:
    """Float32 heads under `L21` at 0.1 of the largest strength: megabytes."""
    yield heading("problem", "seconds", "iterations", "X", "peak beyond the inputs")
    for name, make in MANY_OUTPUTS.items():
        cost = _in_a_process(make, arena.device, 4e9)
        sizes = (f"{size / MB:,.0f}" for size in (cost.x_bytes, cost.added))
        yield row(name, figure(cost.seconds), cost.n_iter, *sizes)


def _in_a_process(
    make: Callable[[], Problem], device: torch.device, cap: float, runs: int = 1
) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, device, int(cap), runs).result()


def _measure(make: Callable[[], Problem], device: torch.device, cap: int, runs: int) -> Cost:
    if device.type == "cpu":
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    torch.manual_seed(0)
    mtl.solve(**shared_rows(600, 30, 3))  # loads the libraries' code
    problem = {k: v.to(device) if torch.is_tensor(v) else v for k, v in make().items()}
    ctypes.CDLL(None).malloc_trim(0)  # Memory that the solve could reuse unseen goes back.
    earlier_peak = _status("VmHWM")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, times, peak = _status("VmRSS"), [], 0
    for _ in range(runs):
        began = time.perf_counter()
        fit = mtl.solve(**problem)
        times.append(time.perf_counter() - began)
        peak = peak or _status("VmHWM")
    if not fit.converged and "max_iter" not in problem:
        raise RuntimeError(f"{fit} has not converged.")
    X = problem["X"]
    x_bytes = X.values().nbytes + X.indices().nbytes if X.is_sparse else X.nbytes
    seconds = sorted(times)[runs // 2]
    return Cost(seconds, fit.n_iter, x_bytes, peak - before, max(peak, earlier_peak))


def _status(name: str) -> int:
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1])
