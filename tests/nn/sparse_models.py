"""Sparse heads and networks that the tests of `narrow` share."""

import pickle

import torch
from torch import nn

import torchmtl as mtl

KEPT = [1, 4, 6]


HEADS = {
    "counted": {},
    "named": {"tasks": {"kind": 3, 'a "b"': 1}, "bias": False},
    "parts": {"regularizer": mtl.Decomposed(shared=mtl.L21(0.1), own=mtl.L1(0.1))},
    "empty": {"kept": []},
}


def sparse_head(tasks=3, kept=KEPT, **options):
    head = mtl.MultiTaskLinear(8, tasks, **options)
    for matrix in head.parts.values() or [head.weight]:
        matrix.data[:, [unit for unit in range(8) if unit not in kept]] = 0
    return head


def count(model):
    return sum(parameter.numel() for parameter in model.parameters())


def assert_plain_and_equal(small, model, x):
    stored = pickle.dumps(small)
    assert b"torchmtl" not in stored
    for form in (small, pickle.loads(stored)):
        torch.testing.assert_close(form(x), model(x))


def scrambled(*layers, x):
    """A network in which every unit has numbers and running statistics of its own."""
    model = nn.Sequential(*layers)
    for parameter in model[:-1].parameters():
        nn.init.normal_(parameter, std=0.5)
    model(x)
    return model.eval()
