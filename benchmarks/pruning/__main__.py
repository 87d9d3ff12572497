"""Compare the ways to k features and to rank r, and print Markdown tables.

It takes about 40 minutes on one core, and goes on where it stopped. It needs the extras examples
and transformers, benchmarks/requirements/pruning.txt, and the data that TORCHMTL_DATA names.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

import torchmtl as mtl
from benchmarks.pruning.results import Results, cell
from benchmarks.pruning.run import Run, plan
from benchmarks.pruning.sets import PROBLEMS, goemotions
from benchmarks.pruning.ways import DENSE, FEATURES, RANK, Way


def table(results: Results, names: list[str], kind: str, ways: dict[str, Way]) -> Iterator[str]:
    """The last column is the share of the way from the best baseline to the dense network."""
    titles = ["set", "k" if kind == "features" else "r", "dense"]
    titles += [way.title for way in ways.values()] + ["closed"]
    yield f"| {' | '.join(titles)} |\n|{' --- |' * len(titles)}"
    closed, distances = [], []
    for name in names:
        problem = PROBLEMS[name]
        sizes = problem.features if kind == "features" else problem.ranks
        dense = statistics.fmean(results.test_scores(name, "dense", DENSE, None, None))
        for size in sizes:
            scores = [
                results.test_scores(name, f"{kind}-{key}", way, size, sizes[0])
                for key, way in ways.items()
            ]
            *baselines, ours = means = [statistics.fmean(own) for own in scores]
            closed.append(ours - max(baselines))
            distances.append(dense - max(baselines))
            cells = [cell(own, best=max(means)) for own in scores]
            # A share of next to nothing is noise.
            share = f"{closed[-1] / distances[-1]:.0%}" if distances[-1] > 0.005 else "–"
            yield f"| {problem.title} | {size} | {dense:.3f} | {' | '.join(cells)} | {share} |"
    shares = [part / whole for part, whole in zip(closed, distances, strict=True) if whole > 0.005]
    yield (
        f"\nClosed: {statistics.fmean(shares or [float('nan')]):.0%} on average, "
        f"and {sum(closed) / sum(distances):.0%} of the summed distance.\n"
    )


def share_of_the_solves() -> str:
    """Process time within one run of three epochs, under `MaxFeatures(32)`."""
    problem = replace(PROBLEMS["goemotions"], load=partial(goemotions, 4800), epochs=3)
    run = Run(problem, 0, 1, regularizer=mtl.MaxFeatures(32))
    run.optimizer = mtl.ProximalOptimizer(run.optimizer, run.model)
    one_pass = plan(problem, 0)[: run.steps // problem.epochs]
    schedule = mtl.RefitSchedule(run.model, one_pass, loss=problem.loss, steps=run.steps)
    seconds = []

    def timed_step() -> None:
        began = time.process_time()
        schedule.step()
        seconds.append(time.process_time() - began)

    began = time.process_time()
    run.train(after_step=timed_step)
    training = time.process_time() - began - sum(seconds)
    return (
        f"The solves add {sum(seconds) / training:.0%} to {training:.0f} s of training; "
        f"the last alone adds {seconds[-1] / training:.0%}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pruning", description=__doc__)
    known = [*PROBLEMS, "time"]
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results/pruning"), help="for the runs")
    parser.add_argument("--seeds", type=int, default=3, help="default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown names {sorted(unknown)}; choose among {known}")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Dead units decay to denormal numbers, which are slow.
    chosen = options.names or known
    if names := [name for name in chosen if name in PROBLEMS]:
        for kind, ways in ("features", FEATURES), ("rank", RANK):
            for line in table(Results(options.out, options.seeds), names, kind, ways):
                print(line, flush=True)
    if "time" in chosen:
        print(share_of_the_solves())


if __name__ == "__main__":
    main()
