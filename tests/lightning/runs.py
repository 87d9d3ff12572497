"""Small Lightning runs."""

from functools import partial

import torch
from lightning.pytorch import Trainer
from torch import nn

import torchmtl as mtl
from torchmtl.lightning import MultiTaskModule

TASKS = {"kind": 3, "is big": 1, "cost in $": 1}
LOSS = {"kind": "cross_entropy", "is big": "logistic", "cost in $": mtl.losses.Huber(2.0)}
ADAM = partial(torch.optim.Adam, lr=0.02)


def rows(n=48, seed=0):
    x = torch.randn(n, 5, generator=torch.Generator().manual_seed(seed))
    y = {
        "kind": x[:, :3].argmax(1),
        "is big": (x[:, 0] + x[:, 4] > 0).float(),
        "cost in $": x[:, 1] - x[:, 2],
    }
    y["is big"][::5] = torch.nan
    return x, y


def backbone():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 12), nn.Tanh())


def module(regularizer=None, **options):
    layers = backbone()
    head = mtl.MultiTaskLinear(12, TASKS, regularizer=regularizer or mtl.L21(0.1))
    return MultiTaskModule(layers, head, LOSS, **{"optimizer": ADAM} | options)


def trainer(folder, **options):
    quiet = {
        "accelerator": "cpu",
        "default_root_dir": folder,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "max_epochs": 3,
    }
    return Trainer(**quiet | options)


def excess(ours, x, y):
    """How far the head's objective lies above the least one for its own backbone."""
    with torch.no_grad():
        objective = ours.criterion(ours(x), y) + ours.head.penalty()
        least = mtl.solve(ours.backbone(x).double(), y, ours.head.regularizer, loss=LOSS).objective
    return float(objective) - least


def load(path, layers=None):
    layers = layers or backbone()
    return MultiTaskModule.load_from_checkpoint(path, backbone=layers, weights_only=True).eval()
