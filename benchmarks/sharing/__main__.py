"""Score LearnedSharing and its tuned rivals, and print a Markdown table of means over splits.

Real data is read from the folder that TORCHMTL_DATA names. Each result is kept in a file under
--out, and is not computed again. The cost is the CPU time over that of one solve under the tuned
ridge, on the first split.
"""

import argparse
import json
import statistics
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch

import torchmtl as mtl
from benchmarks.sharing import rivals
from benchmarks.sharing.sets import SETS, Split, synthetic

WITH_NETWORK = ("survey-8", "school-10%", "toxcast-100", "tox21-300", "adme-300", "goemotions-300")
COLUMNS = ("set", "score", "splits", "ridge", "learned", "suited", "network", "refitted", "cost")


def stored(file: Path, compute: Callable[[], dict[str, float]]) -> dict[str, float]:
    if not file.exists():
        file.write_text(json.dumps(compute()), encoding="utf-8")
    return json.loads(file.read_text(encoding="utf-8"))


def one_split(name: str, seed: int, out: Path, with_network: bool) -> dict[str, float]:
    split = cache(partial(SETS[name], seed))

    def result(rival: Callable[[Split], dict[str, float]]) -> dict[str, float]:
        return stored(out / f"{name}.{seed}.{rival.__name__}.json", lambda: rival(split()))

    def cost(own: Split) -> dict[str, float]:
        return {"cost": learned["seconds"] / rivals.one_ridge(own, ridge["strength"])}

    ridge, is_new = result(rivals.ridge), name.endswith("new")
    learned = result(rivals.added if is_new else rivals.learned)
    found = {"ridge": ridge["score"], "learned": learned["score"]}
    if seed == 0 and not is_new:
        found |= result(cost)
    if name in ("mean", "rank", "features"):
        found["suited"] = result(rivals.suited)["score"]
    if with_network and name in WITH_NETWORK:
        network = result(rivals.network)
        found |= {"network": network["score"], "refitted": network["refitted"]}
    return found


def growth() -> None:
    """How the CPU time grows with ten times the tasks, and with ten times the labels."""
    for small, large in [((60, 25), (600, 25)), ((60, 25), (60, 250)), ((30, 200), (30, 2000))]:
        splits = (synthetic("rank", *size, 100, seed=0) for size in (small, large))
        before, after = (rivals.learned(split)["seconds"] for split in splits)
        print(f"(tasks, labels) from {small} to {large}: {after / before:.1f} times")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sharing", description=__doc__)
    add = parser.add_argument
    add("sets", nargs="*", help="by default all of: " + ", ".join(SETS).replace("%", "%%"))
    add("--splits", type=int, default=5, help="default: %(default)s")
    add("--no-network", action="store_true", help="leave out the slowest rival")
    add("--growth", action="store_true", help="measure the growth of the cost instead")
    add("--out", type=Path, default=Path("results/sharing"), help="default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"unknown sets {sorted(unknown)}; choose among {list(SETS)}")
    torch.set_num_threads(1)
    for kind in (mtl.GridWarning, mtl.DataWarning):
        warnings.simplefilter("ignore", kind)
    if options.growth:
        return growth()

    options.out.mkdir(parents=True, exist_ok=True)
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|")
    for name in options.sets or SETS:
        seeds = range(options.splits)
        found = [one_split(name, seed, options.out, not options.no_network) for seed in seeds]
        means = {key: statistics.mean(f[key] for f in found if key in f) for key in found[0]}
        cells = {key: f"{mean:.{0 if key == 'cost' else 3}f}" for key, mean in means.items()}
        cells |= {"set": name, "score": SETS[name](0).metric, "splits": str(options.splits)}
        print(f"| {' | '.join(cells.get(column, '') for column in COLUMNS)} |", flush=True)


if __name__ == "__main__":
    main()
