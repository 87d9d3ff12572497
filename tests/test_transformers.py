"""The callback under the real Trainer, with a tiny encoder."""

import pytest
import torch
from torch import nn
from transformers import BertConfig, BertModel, Trainer, TrainingArguments

import torchmtl as mtl
from torchmtl.transformers import RefitCallback


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
        config = BertConfig(vocab_size=12, num_hidden_layers=1, **sizes)
        self.encoder = mtl.nn.Pooled(BertModel(config, add_pooling_layer=False))
        self.head = mtl.MultiTaskLinear(16, 3, regularizer=mtl.MaxFeatures(4))

    def forward(self, input_ids, attention_mask, labels=None):
        scores = self.head(self.encoder(input_ids, attention_mask))
        loss = None if labels is None else mtl.MultiTaskLoss("logistic")(scores, labels)
        return {"loss": loss, "logits": scores}


def rows():
    """A label says whether a token occurs."""
    ids = torch.randint(1, 12, (96, 5), generator=torch.Generator().manual_seed(0))
    labels = (ids[..., None] == torch.tensor([1, 2, 3])).any(1).float()
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids), "labels": labels}


def trainer(folder, proximal=True, **arguments):
    torch.manual_seed(0)
    model, dataset = Tagger(), torch.utils.data.StackDataset(**rows())
    adam = torch.optim.AdamW(model.parameters(), 0.02)
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True}
    arguments = {"max_steps": 18, "per_device_train_batch_size": 16, "save_steps": 6, **arguments}
    return Trainer(
        model,
        TrainingArguments(str(folder), **quiet, **arguments),
        train_dataset=dataset,
        eval_dataset=dataset,
        optimizers=(mtl.ProximalOptimizer(adam, model) if proximal else None, None),
        callbacks=[RefitCallback(loss="logistic", solves=3)],
    )


@pytest.mark.slow
def test_it_trains_to_k_features_and_resumes_exactly(tmp_path):
    whole = trainer(tmp_path / "whole")
    whole.train()
    assert whole.model.head.support.sum() == 4
    with torch.no_grad():
        right = (whole.model.eval()(**rows())["logits"] > 0) == rows()["labels"]
    assert right.float().mean() > 0.85

    resumed = trainer(tmp_path / "resumed", restore_callback_states_from_checkpoint=True)
    resumed.train(resume_from_checkpoint=str(tmp_path / "whole" / "checkpoint-6"))
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


def test_the_default_optimizer_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="No optimizer applies"):
        trainer(tmp_path, proximal=False, max_steps=2).train()


@pytest.mark.slow
def test_an_early_best_model_is_brought_within_the_limit(tmp_path):
    worst = {"load_best_model_at_end": True, "greater_is_better": True}
    run = trainer(tmp_path, eval_strategy="steps", eval_steps=4, save_steps=4, **worst)
    with pytest.warns(UserWarning, match="from step 4, before its head had reached its limit"):
        run.train()
    assert run.model.head.support.sum() == 4
