"""Train intents and slots on Snips with all-MiniLM-L6-v2, so that both read the same 32 features.

    python examples/intents_and_slots.py [--ways limited dense narrow]

"narrow" is a head that reads 32 of the encoder's features, chosen before training. It needs the
extras transformers and examples, and `snips.csv.gz` (Coucke et al. 2018) in the folder that
TORCHMTL_DATA names. Its columns are `text`, `slots` (a tag for each word), `intent` and `split`.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import AutoTokenizer, get_linear_schedule_with_warmup

import torchmtl as mtl

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
WAYS = "limited", "dense", "narrow"
BATCH_SIZE, NO_LABEL = 32, -100


def batches(rows: pd.DataFrame, tokenizer: Any, tags: list[str], intents: list[str]) -> list:
    """Sentences of about the same length go together. A word's tag is on its first token."""
    blank = {word for word in set(" ".join(rows["text"]).split()) if not tokenizer.tokenize(word)}
    words = [["?" if word in blank else word for word in text.split()] for text in rows["text"]]
    lengths = torch.tensor(
        [len(ids) for ids in tokenizer(words, is_split_into_words=True).input_ids]
    )
    found = []
    for chosen in (lengths + torch.rand(len(words))).argsort().split(BATCH_SIZE):
        options = {"padding": True, "return_tensors": "pt", "return_token_type_ids": False}
        x = tokenizer([words[row] for row in chosen], is_split_into_words=True, **options)
        own, slots = rows.iloc[chosen.tolist()], torch.full_like(x.input_ids, NO_LABEL)
        for row, line in enumerate(own["slots"]):
            for word, tag in enumerate(line.split()):
                slots[row, x.word_to_tokens(row, word).start] = tags.index(tag)
        intent = torch.tensor([intents.index(name) for name in own["intent"]])
        found.append((dict(x), {"slots": slots, "intent": intent}))
    return found


def build(way: str, tasks: dict[str, int], options: argparse.Namespace) -> nn.Sequential:
    torch.manual_seed(options.seed)
    pooled = mtl.Pooled.from_pretrained(options.encoder, {"slots": "none", "intent": "mean"})
    bert: Any = pooled.encoder
    bert.get_input_embeddings().requires_grad_(False)
    width, limit = bert.config.hidden_size, mtl.MaxFeatures(options.features)
    head = mtl.MultiTaskLinear(
        width, tasks, regularizer=limit if way == "limited" else mtl.Ridge(1e-4)
    )
    if way == "narrow":
        head.hold(support=torch.arange(width) < options.features)
    return nn.Sequential(pooled, head).to(options.device).train()


def to(values: dict[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    return {name: value.to(device) for name, value in values.items()}


def train(model: nn.Sequential, data: list, options: argparse.Namespace) -> None:
    (encoder, head), device = model, options.device
    loader = DataLoader(data, batch_size=None, shuffle=True)  # type: ignore[arg-type, var-annotated]
    groups = [{"params": encoder.parameters()}, {"params": head.parameters(), "lr": 1e-2}]
    optimizer = mtl.ProximalOptimizer(torch.optim.AdamW(groups, lr=3e-4, fused=True), model)
    criterion = mtl.MultiTaskLoss("cross_entropy", ignore_index=NO_LABEL)
    steps = options.epochs * len(loader)
    rates = get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
    limited = isinstance(head.regularizer, mtl.MaxFeatures)
    solves = mtl.RefitSchedule(model, loader, loss=criterion, steps=steps) if limited else None
    for _ in range(options.epochs):
        for x, y in loader:
            optimizer.zero_grad()
            with torch.autocast(device.type, torch.bfloat16, enabled=options.bfloat16):
                loss = criterion(model(to(x, device)), to(y, device))
            loss.backward()
            optimizer.step()
            rates.step()
            if solves is not None:
                solves.step()


def spans(tags: list[str]) -> set[tuple[int, int, str]]:
    """The slots of a sentence, each with its first and last word. An I tag may open one too."""
    found: list[tuple[int, int, str]] = []
    for word, tag in enumerate(tags):
        if tag.startswith("I-") and found and found[-1][1:] == (word - 1, tag[2:]):
            found[-1] = found[-1][0], word, tag[2:]
        elif tag != "O":
            found.append((word, word, tag[2:]))
    return set(found)


@torch.no_grad()
def score(
    model: nn.Module, data: list, tags: list[str], device: torch.device
) -> tuple[float, float]:
    """The accuracy of the intents, and the F1 score of whole slots."""
    right, hits, total = [], 0, 0
    for x, y in data:
        best = {name: z.argmax(-1).cpu() for name, z in model(to(x, device)).items()}
        right += (best["intent"] == y["intent"]).tolist()
        for pair in zip(best["slots"], y["slots"], strict=True):
            found, true = (spans([tags[i] for i in ids[pair[1] != NO_LABEL]]) for ids in pair)
            hits, total = hits + len(found & true), total + len(found) + len(true)
    return sum(right) / len(right), 2 * hits / total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--ways", nargs="+", choices=WAYS, default=WAYS)
    add("--features", type=int, default=32)
    add("--epochs", type=int, default=1)
    add("--seed", type=int, default=0)
    add("--split", default="test", help="the rows to score on; default: %(default)s")
    add("--encoder", default=ENCODER, help="a name or a folder; default: %(default)s")
    add("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    add("--bfloat16", action="store_true", help="train under autocast")
    options = parser.parse_args()

    table = pd.read_csv(Path(os.environ.get("TORCHMTL_DATA", "")).expanduser() / "snips.csv.gz")
    tags, intents = sorted(set(" ".join(table["slots"]).split())), sorted(set(table["intent"]))
    tokenizer = AutoTokenizer.from_pretrained(options.encoder)
    torch.manual_seed(options.seed)
    rows, held_out = (
        batches(table[table["split"] == split], tokenizer, tags, intents)
        for split in ("train", options.split)
    )
    print("head     features  intent accuracy  slot F1")
    for way in options.ways:
        model = build(way, {"slots": len(tags), "intent": len(intents)}, options)
        train(model, rows, options)
        accuracy, f1 = score(mtl.narrow(model).eval(), held_out, tags, options.device)
        print(f"{way:8} {int(model[1].support.sum()):8} {accuracy:16.3f} {f1:8.3f}", flush=True)


if __name__ == "__main__":
    main()
