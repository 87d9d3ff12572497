"""A small network, its data and its training loop."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchmtl as mtl

N_ROWS, N_INPUTS, N_UNITS, N_TASKS = 96, 6, 12, 4
STEPS = 10


def data(dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(N_ROWS, N_INPUTS, generator=generator, dtype=dtype)
    mixing = torch.randn(2, N_TASKS, generator=generator, dtype=dtype)
    return x, x[:, :2] @ mixing + 0.1 * torch.randn(N_ROWS, N_TASKS, generator=generator)


def loader(**options):
    return DataLoader(TensorDataset(*data()), 16, **options)


def network(regularizer, noisy=True, tasks=N_TASKS):
    torch.manual_seed(0)
    layers = [nn.BatchNorm1d(N_UNITS), nn.Dropout(0.1)] if noisy else []
    head = mtl.MultiTaskLinear(N_UNITS, tasks, regularizer=regularizer)
    return nn.Sequential(nn.Linear(N_INPUTS, N_UNITS), *layers, nn.Tanh(), head).double()


def optimizer_of(model):
    return mtl.ProximalOptimizer(torch.optim.Adam(model.parameters(), 0.02), model)


def setup(regularizer, **options):
    model = network(regularizer)
    options = {"loss": "squared", "steps": STEPS, "solves": 3, **options}
    return model, optimizer_of(model), mtl.RefitSchedule(model, loader(shuffle=True), **options)


def train(model, optimizer, schedule, n_steps, rows=slice(None), labels=None, loss="squared"):
    x, y = data(next(model.parameters()).dtype)
    y = y if labels is None else labels
    for _ in range(n_steps):
        optimizer.zero_grad()
        mtl.MultiTaskLoss(loss)(model(x[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def features(model, x):
    return model.eval()[:-1](x)
