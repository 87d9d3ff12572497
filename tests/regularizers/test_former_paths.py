"""Pickles that name a class by the module that held it in version 1.1.0."""

import pickle

import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import NESTED, weight


@pytest.mark.parametrize(
    ("regularizer", "former"),
    [
        (2 * mtl.SCAD(0.5), "_scaled"),
        (mtl.TaskGroups(0.3, NESTED).closed_terms()[0], "_task_tree"),
        (mtl.SharedSubspace(0.6, 0.1, 1).majorize(weight(1)), "_fixed_subspace"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_it_opens(regularizer, former):
    kind = type(regularizer)
    now = f"{kind.__module__}\n{kind.__name__}\n".encode()
    stored = pickle.dumps(regularizer, protocol=2)
    assert now in stored
    then = f"torchmtl.regularizers.{former}\n{kind.__name__}\n".encode()
    loaded = pickle.loads(stored.replace(now, then))
    assert torch.equal(loaded.prox(weight(0), 0.5), regularizer.prox(weight(0), 0.5))
