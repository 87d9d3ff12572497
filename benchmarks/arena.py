"""The peers' environments and processes."""

import json
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from typing_extensions import Self

from benchmarks.timing import Timing

ROOT = Path(__file__).parents[1]
# The commit of the last release, which the section `release` compares with.
LAST_RELEASE = "5ba3f58"
ENVIRONMENTS = {
    "skglm": "current",
    "spams": "current",
    "spams_prox": "current",
    "celer": "older",
    "adelie": "older",
    "adelie_multinomial": "older",
}


class PeerError(Exception):
    """The peer cannot solve the problem."""


class Arena:
    """Where a run takes place: our device, the peers, and the data that they are to solve."""

    def __init__(
        self, device: torch.device, folder: Path, peers: bool = True, quick: bool = False
    ) -> None:
        self.quick = quick
        self.device, self.folder, self.has_peers = device, folder, peers
        self._workers: dict[str, subprocess.Popen[str]] = {}
        self._data = Path(tempfile.mkdtemp())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers.values():
            worker.communicate()
        shutil.rmtree(self._data)

    def lay_out(self, X: Any, Y: np.ndarray) -> None:
        """Set the data of the next jobs."""
        for path in self._data.iterdir():
            path.unlink()
        if sparse.issparse(X):
            sparse.save_npz(self._data / "X.npz", X, compressed=False)
        else:
            np.save(self._data / "X.npy", X)
        np.save(self._data / "Y.npy", Y)

    def lay_out_call(self, arguments: tuple[Any, ...]) -> None:
        """Set a function's name and its arguments, for a version of torchmtl."""
        (self._data / "call.pickle").write_bytes(pickle.dumps(arguments))

    def run(self, peer: str, job: dict[str, Any], limit: float, repeat: bool) -> Timing | None:
        """The peer's time and result, or None if it is stopped after `limit` seconds."""
        if peer not in self._workers:
            command = [python_for(peer), "-m", "benchmarks.worker", peer]
            command += [str(self._last_release())] if peer == "last_release" else []
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._workers[peer] = subprocess.Popen(command, cwd=ROOT, text=True, **pipes)
        worker = self._workers[peer]
        job = job | {"folder": str(self._data), "limit": limit, "repeat": repeat}
        print(json.dumps(job), file=worker.stdin, flush=True)
        if not (answer := worker.stdout.readline()):
            raise RuntimeError(f"The process of {peer} has ended; its error is above.")
        if int(answer) == -signal.SIGALRM:
            return None
        if int(answer):
            raise PeerError(peer)
        with np.load(self._data / "result.npz") as saved:
            return Timing(float(saved["seconds"]), saved["result"])

    def _last_release(self) -> Path:
        """A folder that holds its package, from the repository's history."""
        folder = self.folder.resolve() / LAST_RELEASE
        if not (folder / "torchmtl").exists():
            archive = self._data / "release.zip"
            command = ["git", "archive", "--output", str(archive), LAST_RELEASE, "torchmtl"]
            if subprocess.run(command, cwd=ROOT, check=False).returncode:
                raise FileNotFoundError(f"The commit {LAST_RELEASE} is not in this clone.")
            shutil.unpack_archive(archive, folder)
        return folder

    def tensor(self, array: Any) -> torch.Tensor:
        if sparse.issparse(array):
            parts = (torch.from_numpy(part) for part in (array.indptr, array.indices, array.data))
            return torch.sparse_csr_tensor(*parts, array.shape).to(self.device)
        return torch.as_tensor(array).to(self.device)

    def wait(self) -> None:
        """Let the device finish its work."""
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)


def python_for(peer: str) -> str:
    """The interpreter that has the peer. Its environment is made on first use."""
    if peer not in ENVIRONMENTS:
        return sys.executable
    name = ENVIRONMENTS[peer]
    folder, wanted = ROOT / f".venv-{name}", ROOT / "benchmarks" / "requirements" / f"{name}.txt"
    python, installed = folder / "bin" / "python", folder / "installed.txt"
    if not installed.exists() or installed.read_text() != wanted.read_text():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", wanted], check=True)
        shutil.copy(wanted, installed)
    return str(python)
