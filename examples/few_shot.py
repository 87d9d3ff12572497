"""Train a backbone through few-shot sparse heads.

    python examples/few_shot.py

A row has 40 channels, and each is a noisy signal that hides one number. The tasks of an episode
depend on the numbers of three channels, other ones each time. An episode solves for a head on
twelve labelled rows, and the head's loss on other rows trains the backbone to read a signal.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

import torchmtl as mtl

N_CHANNELS, N_USED, LENGTH, N_TASKS, SHOTS, QUERIES = 40, 3, 16, 6, 12, 50
EPISODES, TEST_EPISODES = 50, 20
HEADS = {"L21": mtl.L21(0.3) + mtl.Ridge(0.01), "Ridge": mtl.Ridge(0.1)}


def episode() -> tuple[Tensor, Tensor]:
    hidden = torch.randn(SHOTS + QUERIES, N_CHANNELS)
    wave = torch.linspace(0, 10, LENGTH).sin()
    signals = hidden[..., None] * wave + 0.5 * torch.randn(*hidden.shape, LENGTH)
    drift = torch.randn(*hidden.shape, 1)
    used = torch.randperm(N_CHANNELS)[:N_USED]
    return signals + drift, hidden[:, used] @ torch.randn(N_USED, N_TASKS) / N_USED**0.5


def query_loss(backbone: nn.Module, regularizer: mtl.Regularizer, x: Tensor, y: Tensor) -> Tensor:
    features = backbone(x)
    head = mtl.solve(features[:SHOTS], y[:SHOTS], regularizer, tol=1e-4, differentiable=True)
    return mse_loss(head.predict(features[SHOTS:]), y[SHOTS:])


def train(backbone: nn.Module, regularizer: mtl.Regularizer) -> None:
    optimizer = torch.optim.Adam(backbone.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPISODES)
    for _ in range(EPISODES):
        optimizer.zero_grad()
        query_loss(backbone, regularizer, *episode()).backward()
        optimizer.step()
        schedule.step()


def main() -> None:
    torch.manual_seed(0)
    tests = [episode() for _ in range(TEST_EPISODES)]

    @torch.no_grad()
    def error(backbone: nn.Module, regularizer: mtl.Regularizer) -> Tensor:
        return torch.stack([query_loss(backbone, regularizer, *test) for test in tests]).mean()

    print(f"{'head':<8}{'untrained':>12}{'trained':>12}    (squared error on new episodes)")
    for name, regularizer in HEADS.items():
        torch.manual_seed(1)
        backbone = nn.Sequential(nn.Linear(LENGTH, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten())
        before = error(backbone, regularizer)
        train(backbone, regularizer)
        print(f"{name:<8}{before:>12.3f}{error(backbone, regularizer):>12.3f}")


if __name__ == "__main__":
    main()
