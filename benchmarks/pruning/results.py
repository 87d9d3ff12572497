"""Runs, kept on disk, and each way's choice of options."""

import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.pruning.sets import PROBLEMS
from benchmarks.pruning.ways import Way


class Results:
    """One file for each run, so that an interrupted benchmark goes on where it stopped."""

    def __init__(self, folder: Path, n_seeds: int) -> None:
        self.folder, self.seeds = folder, range(n_seeds)
        folder.mkdir(parents=True, exist_ok=True)

    def test_scores(self, name: str, key: str, way: Way, size: Any, chosen_at: Any) -> list[float]:
        """Under the options that validate best at the size `chosen_at` and seed 0."""
        options = self.choose(name, key, way, chosen_at)
        return [self._scores(name, key, way, size, seed, options)["test"] for seed in self.seeds]

    def choose(self, name: str, key: str, way: Way, size: Any) -> dict[str, Any]:
        choices = way.few if PROBLEMS[name].pretrained_rate else way.options
        best = {option: values[0] for option, values in choices.items()}
        for option, values in choices.items():
            best = max(
                ({**best, option: value} for value in values),
                key=lambda options: self._scores(name, key, way, size, 0, options)["validation"],
            )
        return best

    def _scores(self, name: str, key: str, way: Way, size: Any, seed: int, options: dict) -> dict:
        label = "_".join(map(str, [name, key, size, seed, *options.values()]))
        path = self.folder / f"{label}.json"
        if not path.exists():
            problem, began = PROBLEMS[name], time.process_time()
            model = way.train(problem, seed, size, **options).model
            _, val, test = problem.rows
            scores = {
                "validation": problem.score(model, val) if seed == 0 else None,
                "test": problem.score(model, test),
            }
            path.write_text(json.dumps(scores), encoding="utf-8")
            print(f"{label}: {time.process_time() - began:.1f} s", file=sys.stderr, flush=True)
        return json.loads(path.read_text(encoding="utf-8"))


def cell(scores: list[float], best: float) -> str:
    mean = statistics.fmean(scores)
    text = f"**{mean:.3f}**" if mean == best else f"{mean:.3f}"
    return f"{text} ± {statistics.stdev(scores):.3f}" if len(scores) > 1 else text
