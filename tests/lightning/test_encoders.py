"""A Hugging Face encoder and its batches, with no glue."""

from functools import partial

import pytest
import torch
import transformers
from torch.nn import functional
from torch.utils.data import DataLoader

import torchmtl as mtl
from tests.lightning.runs import module, rows, trainer
from torchmtl.lightning import ExactRefit, MultiTaskModule, TensorDataModule


def encoder():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=12, intermediate_size=16, **sizes)
    return transformers.BertModel(config).eval()  # As from_pretrained leaves it.


def texts(n=64):
    ids = torch.randint(1, 12, (n, 5), generator=torch.Generator().manual_seed(0))
    ids[::2, 3:] = 0
    labels = torch.stack([(ids == word).any(1) for word in (1, 2, 3)], 1).float()
    return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": labels}


@pytest.mark.slow
def test_an_encoder_trains_to_k_features_and_loads_again(tmp_path):
    def collate(examples):
        return transformers.BatchEncoding(transformers.default_data_collator(examples))

    data = texts()
    loader = DataLoader(
        [{key: data[key][i] for key in data} for i in range(64)], 16, collate_fn=collate
    )
    head = mtl.MultiTaskLinear(16, 3, regularizer=mtl.MaxFeatures(4))
    ours = MultiTaskModule(encoder(), head, "logistic", lr=0.01, head_lr=0.03)
    assert all(each.training for each in ours.modules())
    run = trainer(
        tmp_path,
        max_epochs=10,
        callbacks=[ExactRefit(during_training=True)],
        enable_checkpointing=True,
    )
    run.fit(ours, loader, loader)
    assert head.support.sum() == 4
    assert run.callback_metrics["val/auroc"] > 0.9

    path = run.checkpoint_callback.best_model_path
    loaded = MultiTaskModule.load_from_checkpoint(path, backbone=encoder(), weights_only=True)
    del data["labels"]
    (scores,) = trainer(tmp_path).predict(loaded, TensorDataModule(data, test=data))
    with torch.no_grad():
        tokens = ours.eval().backbone.encoder(**data).last_hidden_state
        torch.testing.assert_close(scores[0], head(tokens[0, :3].mean(0)))
        torch.testing.assert_close(ours(data), scores)


def test_a_label_for_each_token(tmp_path):
    data = texts(16)
    data["labels"] = (data["input_ids"] % 3).masked_fill(data["input_ids"] == 0, -100)
    head = mtl.MultiTaskLinear(16, 3, regularizer=mtl.Ridge(0.01))
    ours = MultiTaskModule(encoder(), head, "cross_entropy", pooling="none", ignore_index=-100)
    run = trainer(tmp_path, max_epochs=1, callbacks=[ExactRefit()])
    run.fit(ours, TensorDataModule(data, batch_size=8))
    (logged,) = run.test(ours, TensorDataModule(data, test=data, batch_size=8), verbose=False)
    labels = data.pop("labels")
    scores = ours.eval()(data)
    assert logged["test/loss"] == pytest.approx(functional.cross_entropy(scores.mT, labels).item())
    right = (scores.argmax(-1) == labels)[labels >= 0].float().mean().item()
    assert logged["test/accuracy"] == pytest.approx(right)
    assert right > 0.8


def test_the_head_has_its_own_rate_and_weight_decay():
    adamw = partial(torch.optim.AdamW, lr=1e-5, weight_decay=0.1)
    ours = module(optimizer=adamw, head_lr=1e-2, head_weight_decay=0.0)
    rest, own = ours.configure_optimizers().param_groups
    assert [(g["lr"], g["weight_decay"]) for g in (rest, own)] == [(1e-5, 0.1), (1e-2, 0.0)]
    assert list(map(id, own["params"])) == list(map(id, ours.head.parameters()))
    with pytest.raises(ValueError, match="head_lr is -1"):
        module(head_lr=-1)
    with pytest.raises(ValueError, match="Rprop has no weight_decay"):
        module(optimizer=torch.optim.Rprop, head_weight_decay=0.1).configure_optimizers()


def test_the_bias_starts_at_the_base_rates_and_only_once(tmp_path):
    (x, y), ours = rows(), module(init_bias=True, lr=0.0)
    run = trainer(tmp_path, max_epochs=1)
    run.fit(ours, TensorDataModule((x, y), batch_size=20))
    bias = ours.head.bias.detach()
    torch.testing.assert_close(bias[:3].softmax(0), y["kind"].bincount() / 48, rtol=0, atol=0.02)
    assert bias[3].sigmoid().item() == pytest.approx(y["is big"].nanmean().item(), abs=0.02)

    bias.fill_(7)
    run.save_checkpoint(tmp_path / "run.ckpt")
    loaded = MultiTaskModule.load_from_checkpoint(tmp_path / "run.ckpt", backbone=ours.backbone)
    for again in ours, loaded:
        trainer(tmp_path, max_epochs=1).fit(again, TensorDataModule((x, y)))
        assert again.head.bias.eq(7).all()
