"""Runs a function on several gloo ranks, which talk over loopback only."""

import multiprocessing
import multiprocessing.connection
import os
import pickle
import sys
import tempfile
import threading
import time
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

import torchmtl as mtl

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
# Ranks that only wait for each other use less than this share of a core.
IDLE = 0.02

# Ranks fork from a server that has paid for these imports once. Every optimizer needs dynamo.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["pandas", "pytest", "scipy.sparse", "torch", "torch._dynamo"])


def run_ranks(function, size, *args, timeout=120):
    """What `function(rank, *args)` returns on each of `size` ranks, in order.

    `function` is defined at the top of a module, and finds the default process group ready.
    A rank that raises or dies fails the test. So does a hang: `timeout` seconds in which no rank
    computes, or five times as many that one rank spends computing. A busy machine causes neither.
    """
    # Plain pickle copies tensors; multiprocessing's would move them to shared memory.
    job = pickle.dumps((function, args))
    work = _CONTEXT.RawArray("d", size)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        processes = [
            _CONTEXT.Process(target=_run_rank, args=(job, rank, size, folder, work))
            for rank in range(size)
        ]
        for process in processes:
            process.start()
        try:
            _wait(processes, timeout, work)
            codes = [process.exitcode for process in processes]
        finally:
            for process in processes:
                process.kill()
                process.join()
        errors = "".join(path.read_text() for path in sorted(folder.glob("*.error")))
        assert codes == [0] * size, f"exit codes {codes} (None: still running)\n{errors}"
        return [pickle.loads((folder / f"{rank}.result").read_bytes()) for rank in range(size)]


def _wait(processes, timeout, work):
    """Return once all have ended, one has failed, or they hang. `work` has their CPU seconds."""
    since, before = time.monotonic(), 0.0
    while running := [process.sentinel for process in processes if process.exitcode is None]:
        if sum(work) > before + IDLE * timeout:
            since, before = time.monotonic(), sum(work)
        hangs = time.monotonic() > since + timeout or max(work) > 5 * timeout
        if hangs or any(process.exitcode for process in processes):
            return
        multiprocessing.connection.wait(running, 0.2)


def _report_work(work, rank):
    while True:
        work[rank] = time.process_time()
        time.sleep(0.2)


def _run_rank(job, rank, size, folder, work):
    threading.Thread(target=_report_work, args=(work, rank), daemon=True).start()
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    try:
        function, args = pickle.loads(job)
        torch.set_num_threads(1)
        torch.manual_seed(0)
        warnings.simplefilter("error", mtl.ConvergenceWarning)
        warnings.simplefilter("error", mtl.DataWarning)
        store = dist.FileStore(str(folder / "store"), size)
        dist.init_process_group(
            "gloo", store=store, rank=rank, world_size=size, timeout=timedelta(hours=1)
        )
        (folder / f"{rank}.result").write_bytes(pickle.dumps(function(rank, *args)))
        dist.barrier()
        dist.destroy_process_group()
    except BaseException:
        (folder / f"{rank}.error").write_text(f"--- rank {rank} ---\n{traceback.format_exc()}")
        os._exit(1)  # An orderly exit could wait for ranks that are inside a collective.
