"""Collectives, and how ranks agree on the data."""

import time

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist

import torchmtl as mtl
from tests.data.reading import X, Y, with_entry
from tests.ranks import run_ranks
from torchmtl.data import Ranks

FRAME = pd.DataFrame(X, columns=list("wxyz"))
TASK = list("cbacac")

# What the last rank is given in place of the good data, by the error that all must raise.
DISAGREEMENTS = {
    "X has NaN at row 1, column 2": {"X": with_entry(X, (1, 2), np.nan)},
    "features in X is 3 on rank 2, but 4 on rank 0": {"X": X[:, :3]},
    "X is sparse on rank 2, but dense on rank 0": {"X": sp.csr_array(X)},
    "columns of X on rank 2 differ from those of rank 0": {"X": FRAME.iloc[:, ::-1]},
    "tasks in y is 1 on rank 2, but 2 on rank 0": {"y": Y[:, :1]},
    "naming of the tasks in y is ('a', 'b') on rank 2": {"y": {"a": Y[:, 0], "b": Y[:, 1]}},
    "layout of the data is one task= label a row on rank 2": {"y": Y[:, 0], "task": Y[:, 1]},
    "sample_weight is 1-D on rank 2, but None on rank 0": {"sample_weight": np.ones(6)},
}


def test_one_process_is_the_identity():
    ranks, tensor = Ranks(None), torch.ones(2)
    assert (ranks.distributed, ranks.size, ranks.gather("a")) == (False, 1, ["a"])
    assert ranks.sum(tensor) is ranks.max(tensor) is ranks.first(tensor) is tensor
    with pytest.raises(KeyError), ranks.together():
        raise KeyError


def test_a_process_group_must_be_one():
    with pytest.raises(TypeError, match="process_group is True; give a group"):
        mtl.solve(X, Y, process_group=True)


def solve(X, y, **options):
    return mtl.solve(X, y, mtl.Ridge(1.0), tol=1e-12, **options)


def collectives(rank):
    ranks = Ranks(dist.group.WORLD)
    mine = torch.arange(6.0).reshape(2, 3) + rank
    if rank == 1:
        mine = mine.T.contiguous().T
    flag = torch.tensor(rank == 1)
    with torch.inference_mode(), torch.device("meta"):
        results = [ranks.sum(mine), ranks.max(mine), ranks.first(mine), ranks.max(flag), mine]
        return [result.tolist() for result in results], ranks.gather(rank)


def error_of(**data):
    with pytest.raises(ValueError, match=r"rank|NaN") as caught:
        solve(**data, process_group=dist.group.WORLD)
    return str(caught.value)


def on_each_rank(rank):
    rows = [slice(0, 0), slice(0, 2), slice(2, 6)][rank]
    features = [torch.empty(0, 4), X.astype(np.float32)[rows], FRAME[rows]][rank]
    return {
        "collectives": collectives(rank),
        "long": solve(features, Y[rows, 0], task=TASK[rows], process_group=dist.group.WORLD),
        "no rows": error_of(X=X[:0], y=Y[:0]),
        **{
            message: error_of(**{"X": FRAME, "y": Y, **(change if rank == 2 else {})})
            for message, change in DISAGREEMENTS.items()
        },
    }


@pytest.fixture(scope="module")
def results():
    return run_ranks(on_each_rank, 3)


def test_collectives(results):
    base = torch.arange(6.0).reshape(2, 3)
    for rank, result in enumerate(results):
        expected = [3 * base + 3, base + 2, base, torch.tensor(True), base + rank]
        assert result["collectives"] == ([tensor.tolist() for tensor in expected], [0, 1, 2])


def test_ranks_agree_on_tasks_columns_and_dtype(results):
    for fit in (result["long"] for result in results):
        assert (fit.task_names, fit.feature_names) == (("a", "b", "c"), tuple("wxyz"))
        torch.testing.assert_close(fit.weight, solve(X, Y[:, 0], task=TASK).weight)


@pytest.mark.parametrize("message", [*DISAGREEMENTS, "no rows"])
def test_an_error_is_raised_on_every_rank(results, message):
    for result in results:
        assert message in result[message]


def fail_on_the_last_rank(rank):
    if rank == 1:
        raise KeyError("lost")
    time.sleep(600)


def test_the_spawner_reports_a_failure_without_waiting_for_the_others():
    with pytest.raises(AssertionError, match=r"(?s)rank 1 .*KeyError: 'lost'"):
        run_ranks(fail_on_the_last_rank, 2)
