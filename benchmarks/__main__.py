"""Time torchmtl and its peers, and print Markdown tables. Run nothing else meanwhile.

Real data is read from the folder that TORCHMTL_DATA names; a case whose file is absent is skipped.
"""

import argparse
import os
import warnings
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.budgets import budgets, sparse_heads
from benchmarks.cliffs import cliffs
from benchmarks.differentiable import gradients
from benchmarks.formulations import formulations, school
from benchmarks.heads import head_peers, heads
from benchmarks.launches import launches
from benchmarks.least_squares import l21, norms, paths
from benchmarks.peers import THREADS
from benchmarks.release import release
from benchmarks.scale import growth, many_outputs, memory
from benchmarks.training import optimizer, proxes, startup
from benchmarks.tuning import ridge, tuning

SECTIONS = {
    section.__name__: section
    for group in [
        (heads, launches, head_peers, many_outputs),
        (l21, norms, paths, formulations, school, tuning, ridge, gradients),
        (budgets, sparse_heads, cliffs, release),
        (proxes, optimizer, startup, growth, memory),
    ]
    for section in group
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    add("--device", type=torch.device, default="cpu", help="where torchmtl runs")
    add("--no-peers", action="store_true", help="time torchmtl alone")
    add("--quick", action="store_true", help="one peer for each case of l21, and fewer repeats")
    add("--out", type=Path, default=Path("results/benchmarks"), help="default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose among {list(SECTIONS)}")

    for library in "OMP", "MKL", "OPENBLAS", "NUMBA":
        os.environ[f"{library}_NUM_THREADS"] = str(THREADS)
    torch.set_num_threads(THREADS)
    # The judge's BLAS threads would spin on into the next timing.
    threadpool_limits({"libscipy_openblas": 1, "libopenblas": 1})
    warnings.simplefilter("ignore", mtl.GridWarning)
    options.out.mkdir(parents=True, exist_ok=True)
    with Arena(options.device, options.out, not options.no_peers, options.quick) as arena:
        for name in options.sections or SECTIONS:
            lines = [f"## {name}\n\n{SECTIONS[name].__doc__}\n"]
            print(f"\n{lines[0]}")
            try:
                for line in SECTIONS[name](arena):
                    lines.append(line)
                    print(line, flush=True)
            except FileNotFoundError as error:
                print(f"Skipped: {error}")
            (options.out / f"{name}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
