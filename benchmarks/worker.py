"""Serves one peer in its own environment: a job comes in on each line, and a time goes out.

Each job runs in a fork, which keeps the peer's compiled code and can be stopped at its time limit.
"""

import json
import os
import signal
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks import peers
from benchmarks.timing import SECONDS_FOR_RUNS, timed


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    stored = folder / "X.npz"
    X = sparse.load_npz(stored) if stored.exists() else np.load(folder / "X.npy")
    return X, np.load(folder / "Y.npy")


def warm_up(name: str) -> None:
    """Pay for imports and compilation. A peer with its own threads must not run before a fork."""
    if name in ("clarabel", "scs"):
        import tests.solvers.oracle  # noqa: F401
    if name in peers.VERSIONS:
        sys.path[:0] = sys.argv[2:]
        import torchmtl  # noqa: F401
    if name == "skglm":
        X = np.random.default_rng(0).normal(size=(30, 20))
        for form in np.asarray, sparse.csc_matrix:
            peers.skglm({"strength": 0.01, "tol": 1e-8}, form(X), X[:, :3])()
    if name in ("adelie", "celer", "skglm") or name.startswith("scikit"):
        __import__("sklearn.linear_model" if name.startswith("scikit") else name)


def run(name: str, job: peers.Job) -> None:
    folder = Path(job["folder"])
    call = (
        peers.version(job) if name in peers.VERSIONS else getattr(peers, name)(job, *load(folder))
    )
    for_runs = job.get("seconds_for_runs", SECONDS_FOR_RUNS)
    signal.setitimer(signal.ITIMER_REAL, job["limit"] + for_runs * job["repeat"])
    seconds, result = timed(call, job["repeat"], for_runs)
    signal.setitimer(signal.ITIMER_REAL, 0)
    np.savez(folder / "result.npz", seconds=seconds, result=result)


def serve(name: str) -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # What a peer prints is no answer.
    warnings.simplefilter("ignore")
    warm_up(name)
    for line in sys.stdin:
        if (child := os.fork()) == 0:
            try:
                run(name, json.loads(line))
            except Exception as error:
                print(name, "failed:", *traceback.format_exception_only(error), file=sys.stderr)
                os._exit(1)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), file=answers, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
