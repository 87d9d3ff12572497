"""Train a network on handwritten digits down to 24 of its 256 hidden units, in one run.

Two tasks share the units: which digit an image shows, and how much ink it has. The digits are
those that come with scikit-learn (Alpaydin and Kaynak), so nothing is downloaded.
"""

import torch
from splits import Rows, digits
from torch import nn
from torch.utils.data import DataLoader, StackDataset

import torchmtl as mtl

UNITS, KEPT, EPOCHS, BATCH_SIZE = 256, 24, 30, 64
TASKS = {"digit": 10, "ink": 1}
LOSS = {"digit": "cross_entropy", "ink": "squared"}


def train(rows: Rows, regularizer: mtl.Regularizer | None) -> nn.Sequential:
    torch.manual_seed(0)
    loader = DataLoader(StackDataset(rows.x, StackDataset(**rows.y)), BATCH_SIZE, shuffle=True)
    head = mtl.MultiTaskLinear(UNITS, TASKS, regularizer=regularizer)
    model = nn.Sequential(nn.Linear(64, UNITS), nn.ReLU(), head)
    adam = torch.optim.AdamW(model.parameters(), lr=0.01, weight_decay=0.1)
    optimizer = mtl.ProximalOptimizer(adam, model)
    criterion, steps = mtl.MultiTaskLoss(LOSS), EPOCHS * len(loader)
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)]
    if regularizer is not None:
        schedules.append(mtl.RefitSchedule(model, loader, loss=LOSS, steps=steps))

    for _ in range(EPOCHS):
        for x, y in loader:
            optimizer.zero_grad()
            criterion(model(x), y).backward()
            optimizer.step()
            for schedule in schedules:
                schedule.step()
    return model


@torch.no_grad()
def report(name: str, model: nn.Sequential, test: Rows) -> None:
    scores = model(test.x)
    accuracy = (scores["digit"].argmax(1) == test.y["digit"]).float().mean()
    r2 = 1 - (scores["ink"][:, 0] - test.y["ink"]).square().mean() / test.y["ink"].var(correction=0)
    size = sum(parameter.numel() for parameter in model.parameters())
    print(f"{name:<8}{model[0].out_features:>6}{size:>12,}{accuracy:>16.3f}{r2:>9.3f}")


def main() -> None:
    torch.set_num_threads(1)  # The matrices are too small to gain from more.
    rows, _, test = digits()
    print(f"{'':<8}{'units':>6}{'parameters':>12}{'digit accuracy':>16}{'ink R2':>9}")
    report("dense", train(rows, None), test)
    report("small", mtl.narrow(train(rows, mtl.MaxFeatures(KEPT))), test)


if __name__ == "__main__":
    main()
