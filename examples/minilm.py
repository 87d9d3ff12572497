"""Fine-tune all-MiniLM-L6-v2 on GoEmotions to a head with 32 features, and export it to ONNX.

    python examples/minilm.py [--rows 4000 --layers 2]

It needs the extras transformers, onnx and examples, and the file that goemotions.py describes.
"""

import argparse
from collections.abc import Callable
from typing import Any

import torch
from goemotions import read_comments
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer, get_cosine_schedule_with_warmup

import torchmtl as mtl

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
BATCH_SIZE, MOST_TOKENS = 32, 48


def batches(split: str, tokenizer: Callable, n_rows: int | None) -> tuple[DataLoader, list[str]]:
    """Batches of the encoder's inputs and the labels by name, and those names."""
    texts, labels, names = read_comments(split)

    def collate(rows: list[int]) -> tuple[Any, dict[str, torch.Tensor]]:
        options = {"truncation": True, "max_length": MOST_TOKENS, "return_token_type_ids": False}
        x = tokenizer([texts[row] for row in rows], padding=True, return_tensors="pt", **options)
        return x, dict(zip(names, labels[rows].T, strict=True))

    rows: Any = range(len(texts))[:n_rows]
    return DataLoader(rows, BATCH_SIZE, shuffle=split == "train", collate_fn=collate), names


def train(model: nn.Sequential, loader: DataLoader, epochs: int, device: torch.device) -> None:
    encoder, head = model.to(device).train()
    groups = [{"params": encoder.parameters()}, {"params": head.parameters(), "lr": 1e-2}]
    optimizer = mtl.ProximalOptimizer(torch.optim.AdamW(groups, lr=1e-4), model)
    criterion, steps = mtl.MultiTaskLoss("logistic"), epochs * len(loader)
    rates = get_cosine_schedule_with_warmup(optimizer, steps // 20, steps)
    solves = mtl.RefitSchedule(model, loader, loss=criterion, steps=steps)

    for epoch in range(epochs):
        for x, y in loader:
            optimizer.zero_grad()
            criterion(model(x.to(device)), {k: v.to(device) for k, v in y.items()}).backward()
            optimizer.step()
            rates.step()
            solves.step()
        print(f"epoch {epoch + 1}: {int(head.support.sum())} features")


@torch.no_grad()
def mean_auc(model: nn.Module, loader: DataLoader, device: torch.device) -> float:
    """Over the emotions that occur in the rows."""
    pairs = [(model(x.to(device)), y) for x, y in loader]
    scores = torch.cat([torch.cat(list(z.values()), 1) for z, _ in pairs]).cpu()
    labels = torch.cat([torch.stack(list(y.values()), 1) for _, y in pairs])
    return roc_auc_score(labels[:, labels.any(0)], scores[:, labels.any(0)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--features", type=int, default=32)
    add("--epochs", type=int, default=3)
    add("--rows", type=int, help="use only the first so many rows of each split")
    add("--layers", type=int, default=6, help="keep only the encoder's first so many")
    add("--encoder", default=ENCODER, help="a name or a folder; default: %(default)s")
    add("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    add("--out", default="emotions.onnx", help="default: %(default)s")
    options = parser.parse_args()

    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(options.encoder)
    encoder = AutoModel.from_pretrained(options.encoder, num_hidden_layers=options.layers)
    loader, names = batches("train", tokenizer, options.rows)
    limit = mtl.MaxFeatures(options.features)
    tasks = dict.fromkeys(names, 1)
    head = mtl.MultiTaskLinear(encoder.config.hidden_size, tasks, regularizer=limit)
    model = nn.Sequential(mtl.nn.Pooled(encoder), head)
    train(model, loader, options.epochs, options.device)

    small, (test, _) = mtl.narrow(model).eval(), batches("test", tokenizer, options.rows)
    print(f"test AUC {mean_auc(small, test, options.device):.3f}")
    outputs = mtl.export_onnx(small.cpu(), dict(next(iter(test))[0]), options.out)
    print(f"{options.out} has the outputs {', '.join(outputs)}")


if __name__ == "__main__":
    main()
