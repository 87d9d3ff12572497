"""Small problems whose true weights share what their name says."""

import torch

KINDS = {"common": (20, 12, 20), "directions": (40, 16, 20), "features": (15, 20, 50)}


def make(kind="common", loss="squared", shape=None, seed=0):
    """X, y, each row's task, and the true weight, whose scores have variance 1."""
    n_tasks, n_labels, n_features = shape or KINDS.get(kind, (15, 40, 20))
    torch.manual_seed(seed)
    weight = torch.randn(n_tasks, n_features, dtype=torch.float64)
    if kind == "common":
        weight = weight[0] + 0.2 * torch.randn_like(weight)
    elif kind == "directions":
        weight = torch.randn(n_tasks, 2, dtype=torch.float64) @ weight[:2]
    elif kind == "features":
        weight[:, 4:] = 0
    weight /= weight.square().sum(1).mean().sqrt()
    task = torch.arange(n_tasks).repeat_interleave(n_labels)
    X = torch.randn(len(task), n_features, dtype=torch.float64)
    return X, labels((X * weight[task]).sum(1), loss), task, weight


def labels(z, loss):
    if loss == "poisson":
        return torch.poisson(z.exp())
    if loss in ("logistic", "cross_entropy"):
        return torch.bernoulli((3 * z).sigmoid())
    outliers = 30 * (torch.rand_like(z) < 0.05) if loss == "huber" else 0
    return z + 0.5 * torch.randn_like(z) + outliers


def as_table(y, task):
    """The labels on shared rows, with NaN for the other tasks."""
    table = y.new_full((len(y), int(task.max()) + 1), torch.nan)
    return table.scatter_(1, task[:, None], y[:, None])


def cosine(found, true):
    return float(torch.cosine_similarity(found.double(), true).mean())
