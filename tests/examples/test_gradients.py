"""The examples of gradients through a solve."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def rows_of(name, capsys):
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()[1:3]
    return [[float(cell) for cell in line.split()[1:]] for line in lines]


@pytest.mark.slow
def test_learnt_strengths_beat_the_best_single_one(capsys):
    (one_kept, one_error), (kept, error) = rows_of("learn_strengths.py", capsys)
    assert kept < one_kept
    assert error < 0.95 * one_error


@pytest.mark.slow
def test_a_backbone_learns_through_sparse_heads(capsys):
    (untrained, sparse), (_, ridge) = rows_of("few_shot.py", capsys)
    assert sparse < 0.5 * min(untrained, ridge)
