import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.ranks import LOOPBACK

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_example_runs_under_torchrun(tmp_path):
    # torch's TCP store listens on every interface, so the launcher and the ranks meet in files.
    command = [
        *(sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"),
        *("--rdzv-backend=c10d", "--rdzv-conf=store_type=file", "--local-addr=127.0.0.1"),
        *(f"--rdzv-endpoint={tmp_path / 'launcher'}", f"--log-dir={tmp_path}"),
        *(ROOT / "examples" / "distributed_solve.py", f"--init-method=file://{tmp_path / 'ranks'}"),
    ]
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": LOOPBACK,
        "PYTHONPATH": str(ROOT),
        "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
    }
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=180)
    assert run.returncode == 0, run.stderr
    assert "6000 rows on 2 ranks" in run.stdout
    assert "converged=True" in run.stdout
    assert "selected features: (0, 1, 2, 3, 4)" in run.stdout
