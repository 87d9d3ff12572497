"""Checkpoints of every released format load and resume.

The files in fixtures/ are never rewritten. After raising the format number, add the new ones with
`python -m tests.optim.test_released_checkpoints`.
"""

from functools import partial
from pathlib import Path

import pytest
import torch

import torchmtl as mtl
from tests.optim.runs import Run, network, regression

FOLDER = Path(__file__).parent / "fixtures"
CASES = {
    "exact": (mtl.L21(0.3), {"warmup": 30}),
    "plain": (mtl.L21(2.0), {"rule": "plain", "every": 3}),
    "sum": (mtl.Trace(0.1) + mtl.L1(0.05), {}),
    "parts": (mtl.Decomposed(shared=mtl.L21(0.2), own=mtl.L1(0.1)), {}),
}
N_SAVED, N_RESUMED = 20, 5
FORMAT = Run().train(1).head_snapshot()[1]["format"]


def start(name, data):
    regularizer, options = CASES[name]
    run = Run(network(regularizer, torch.float64), partial(torch.optim.AdamW, lr=0.03), **options)
    run.data = data
    return run


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_it_resumes_as_the_version_that_saved_it_did(number, name):
    saved = torch.load(FOLDER / f"format{number}_{name}.pt", weights_only=True)
    run = start(name, saved["data"])
    run.model.load_state_dict(saved["model"])
    run.optimizer.load_state_dict(saved["optimizer"])
    run.train(N_RESUMED, N_SAVED)
    torch.testing.assert_close(run.model.state_dict(), saved["resumed"], rtol=0, atol=1e-6)


def write(name):
    data = regression(20)
    stopped, uninterrupted = start(name, data), start(name, data)
    saved = {
        "data": data,
        "model": stopped.train(N_SAVED).model.state_dict(),
        "optimizer": stopped.optimizer.state_dict(),
        "resumed": uninterrupted.train(N_SAVED + N_RESUMED).model.state_dict(),
    }
    with (FOLDER / f"format{FORMAT}_{name}.pt").open("xb") as file:
        torch.save(saved, file)


if __name__ == "__main__":
    for case in CASES:
        write(case)
