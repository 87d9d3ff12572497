"""Train segmentation and depth on generated scenes, so that both read the same 8 channels.

    python examples/scenes.py [--ways limited dense narrow] [--balance uncertainty]

A scene has discs, squares and diamonds in front of a sloping floor. A near shape is large, and a
far one fades into fog. "narrow" is a network that has only 8 channels before its head.
"""

import argparse
import time

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, StackDataset

import torchmtl as mtl
from torchmtl.metrics import NMSE

WAYS = "limited", "dense", "narrow"
SIZE, WIDTH, N_CLASSES, N_SHAPES = 32, 64, 7, 4
TASKS = {"class": N_CLASSES, "depth": 1}


def scenes(count: int) -> tuple[Tensor, dict[str, Tensor]]:
    """Images `(count, 3, H, W)`, with a class and a depth `(count, H, W)` for each pixel."""
    down, across = torch.meshgrid(*[torch.linspace(0, 1, SIZE)] * 2, indexing="ij")
    depth = (4 - down).expand(count, -1, -1)
    classes, colour = torch.zeros_like(depth).long(), torch.rand(count, 3, 1, 1)
    stripes = 0.6 + 0.4 * (torch.arange(SIZE) % 2)
    for _ in range(N_SHAPES):
        row, column, distance = torch.rand(3, count, 1, 1)
        distance, kind = 1 + 2 * distance, torch.randint(N_CLASSES - 1, (count, 1, 1))
        a, b = (down - row).abs(), (across - column).abs()
        reach = torch.where(
            kind % 3 == 0, a.hypot(b), torch.where(kind % 3 == 1, a.maximum(b), a + b)
        )
        seen = (reach < 0.3 / distance) & (distance < depth)
        paint = torch.rand(count, 3, 1, 1) * torch.where(kind < 3, 1, stripes)[:, None]
        depth, classes = distance.where(seen, depth), (kind + 1).where(seen, classes)
        colour = paint.where(seen[:, None], colour)
    fog = (depth[:, None] - 1) / 4
    images = colour * (1 - fog) + fog + 0.02 * torch.randn(count, 3, SIZE, SIZE)
    return images, {"class": classes, "depth": depth}


def network(channels: int, regularizer: mtl.Regularizer | None) -> nn.Sequential:
    def block(layer: nn.Conv2d | nn.ConvTranspose2d) -> list[nn.Module]:
        return [layer, nn.BatchNorm2d(layer.out_channels), nn.ReLU()]

    return nn.Sequential(
        *block(nn.Conv2d(3, 32, 4, 2, 1)),
        *block(nn.Conv2d(32, 32, 3, padding=1)),
        *block(nn.Conv2d(32, 32, 3, padding=2, dilation=2)),
        *block(nn.Conv2d(32, 32, 3, padding=3, dilation=3)),
        *block(nn.ConvTranspose2d(32, channels, 4, 2, 1)),
        mtl.MultiTaskLinear(channels, TASKS, regularizer=regularizer, dim=1),
    )


def train(
    model: nn.Sequential, loader: DataLoader, epochs: int, limited: bool, balance: str | None
) -> tuple[float, float]:
    """The process time of the steps, and that of the solves."""
    losses = {"class": "cross_entropy", "depth": "squared"}
    criterion = mtl.MultiTaskLoss(losses, dim=1, balance=balance)
    adam = torch.optim.Adam([*model.parameters(), *criterion.parameters()], 1e-2)
    optimizer, steps = mtl.ProximalOptimizer(adam, model), epochs * len(loader)
    rates = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    solves = mtl.RefitSchedule(model, loader, loss=criterion, steps=steps) if limited else None
    start, solving = time.process_time(), 0.0
    for _ in range(epochs):
        for x, y in loader:
            optimizer.zero_grad()
            criterion(model(x), y).backward()
            optimizer.step()
            rates.step()
            if solves is not None:
                before = time.process_time()
                solves.step()
                solving += time.process_time() - before
    return time.process_time() - start - solving, solving


@torch.no_grad()
def score(model: nn.Module, x: Tensor, y: dict[str, Tensor]) -> tuple[float, float]:
    """The mean intersection over union of the classes, and the depth's nMSE."""
    z, classes = model(x), torch.arange(N_CLASSES).view(-1, 1)
    found, true = z["class"].argmax(1).flatten() == classes, y["class"].flatten() == classes
    overlap = (found & true).sum(1) / (found | true).sum(1)
    return float(overlap.mean()), float(NMSE(["depth"])(z, {"depth": y["depth"]}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--ways", nargs="+", choices=WAYS, default=WAYS)
    add("--balance", choices=["uncertainty"])
    add("--features", type=int, default=8)
    add("--epochs", type=int, default=14)
    add("--scenes", type=int, default=1600)
    add("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.manual_seed(options.seed)
    (x, y), held_out = scenes(options.scenes), scenes(options.scenes // 8)
    loader = DataLoader(StackDataset(x, StackDataset(**y)), batch_size=16, shuffle=True)  # type: ignore[var-annotated]
    print("head     channels  mIoU  depth nMSE  steps  solves")
    for way in options.ways:
        torch.manual_seed(options.seed)
        limit = mtl.MaxFeatures(options.features) if way == "limited" else None
        model = network(options.features if way == "narrow" else WIDTH, limit)
        steps, solves = train(model, loader, options.epochs, limit is not None, options.balance)
        small = mtl.narrow(model.eval())
        overlap, error = score(small, *held_out)
        channels = small[-3].num_features
        print(
            f"{way:8} {channels:8} {overlap:5.3f} {error:11.3f} {steps:4.0f} s {solves:5.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
