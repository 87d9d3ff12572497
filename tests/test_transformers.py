"""The callback under the real Trainer, with a tiny encoder."""

import os
import subprocess
import sys
from unittest import mock

import accelerate
import peft
import pytest
import torch
from torch import nn
from transformers import (
    BertConfig,
    BertForSequenceClassification,
    BertModel,
    BertPreTrainedModel,
    Trainer,
    TrainingArguments,
)

import torchmtl as mtl
from tests.ranks import run_ranks
from torchmtl.transformers import RefitCallback


def config(**more):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    return BertConfig(vocab_size=12, num_hidden_layers=1, **sizes, **more)


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = mtl.nn.Pooled(BertModel(config(), add_pooling_layer=False))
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


QUIET = {"use_cpu": True, "report_to": [], "disable_tqdm": True}


def trainer(folder, proximal=True, wrap=False, **arguments):
    torch.manual_seed(0)
    model, dataset = Tagger(), torch.utils.data.StackDataset(**rows())
    adam = torch.optim.AdamW(model.parameters(), 0.02)
    arguments = {"max_steps": 18, "per_device_train_batch_size": 16, "save_steps": 6, **arguments}
    return Trainer(
        model,
        TrainingArguments(str(folder), **QUIET, **arguments),
        train_dataset=dataset,
        eval_dataset=dataset,
        optimizers=(mtl.ProximalOptimizer(adam, model) if proximal else None, None),
        callbacks=[RefitCallback(loss="logistic", solves=3, wrap_optimizer=wrap)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [False, True])
def test_it_trains_to_k_features_and_resumes_exactly(tmp_path, wrap):
    options = {"proximal": not wrap, "wrap": wrap, "learning_rate": 0.02}
    whole = trainer(tmp_path / "whole", **options)
    whole.train()
    assert whole.model.head.support.sum() == 4
    with torch.no_grad():
        right = (whole.model.eval()(**rows())["logits"] > 0) == rows()["labels"]
    assert right.float().mean() > 0.85

    resumed = trainer(tmp_path / "resumed", restore_callback_states_from_checkpoint=True, **options)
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


class Regression(nn.Module):
    """It keeps the weight that the last step trained with, before the last solve replaces it."""

    def __init__(self, divides):
        super().__init__()
        self.head, self.divides = mtl.MultiTaskLinear(10, 3, regularizer=mtl.L21(1.0)), divides

    def forward(self, features, labels=None, **kwargs):
        scores = self.head(features)
        if self.training:
            self.trained = self.head.weight.detach().clone()
        if labels is None:
            return {"logits": scores}
        if not self.divides:
            return {"loss": mtl.MultiTaskLoss()(scores, labels)}
        total = mtl.MultiTaskLoss(reduction="sum")(scores, labels)
        return {"loss": 3 * total / kwargs["num_items_in_batch"]}


@pytest.mark.parametrize(("accumulate", "divides"), [(1, False), (2, False), (2, True)])
def test_the_strength_is_that_of_a_solve(tmp_path, accumulate, divides):
    x = torch.randn(32, 10)
    y, model = x[:, :4] @ torch.randn(4, 3), Regression(divides)
    sizes = {
        "per_device_train_batch_size": 32 // accumulate,
        "gradient_accumulation_steps": accumulate,
    }
    arguments = TrainingArguments(str(tmp_path), max_steps=100, learning_rate=0.1, **sizes, **QUIET)
    Trainer(
        model,
        arguments,
        train_dataset=torch.utils.data.StackDataset(features=x, labels=y),
        callbacks=[RefitCallback(loss="squared", solves=0, wrap_optimizer=True)],
    ).train()
    best = mtl.solve(x, y, mtl.L21(1.0)).weight
    assert torch.dist(model.trained, best) < 0.02 * best.norm()
    assert arguments.max_grad_norm == 1.0


def under_fsdp(rank, folder, x, y):
    """Accelerate shards on accelerators only, so its state is told that the CPU is one."""
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1")
    start = accelerate.state.AcceleratorState.__init__

    def sharding(state, *args, fsdp_plugin=None, **options):
        start(state, *args, **options)
        if fsdp_plugin is not None:
            state.distributed_type, state.fsdp_plugin = accelerate.DistributedType.FSDP, fsdp_plugin

    sizes = {"per_device_train_batch_size": 8, "gradient_accumulation_steps": 2, "max_steps": 100}
    with mock.patch.object(accelerate.state.AcceleratorState, "__init__", sharding):
        run = Trainer(
            model := Regression(divides=False),
            TrainingArguments(
                folder, learning_rate=0.1, fsdp=True, save_strategy="no", **sizes, **QUIET
            ),
            train_dataset=torch.utils.data.StackDataset(features=x, labels=y),
            callbacks=[RefitCallback(loss="squared", solves=1, wrap_optimizer=True)],
        )
        run.train()
    assert run.is_fsdp_enabled
    return model.trained, model.head.weight.detach().full_tensor()


@pytest.mark.slow
def test_it_holds_under_the_trainers_fsdp(tmp_path):
    x = torch.randn(32, 10)
    y = x[:, :4] @ torch.randn(4, 3)
    best = mtl.solve(x, y, mtl.L21(1.0)).weight
    for weights in run_ranks(under_fsdp, 2, str(tmp_path), x, y):
        assert all(torch.dist(weight, best) < 0.02 * best.norm() for weight in weights)


@pytest.mark.parametrize("label_names", [None, ["urgent_labels", "spam_labels"]])
def test_labels_go_to_the_tasks_of_their_names(tmp_path, label_names):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = mtl.MultiTaskLinear(4, {"spam": 1, "urgent": 1}, regularizer=mtl.L1(0.1))

        def forward(self, features, urgent_labels=None, spam_labels=None):
            scores, y = self.head(features), {"spam": spam_labels, "urgent": urgent_labels}
            return scores if spam_labels is None else {"loss": mtl.MultiTaskLoss()(scores, y)}

    x, model = torch.randn(64, 4), Net()
    Trainer(
        model,
        TrainingArguments(str(tmp_path), max_steps=2, label_names=label_names, **QUIET),
        train_dataset=torch.utils.data.StackDataset(
            features=x, spam_labels=x[:, 0], urgent_labels=x[:, 1]
        ),
        callbacks=[RefitCallback(loss="squared", wrap_optimizer=True)],
    ).train()
    assert torch.equal(model.head.weight != 0, torch.eye(2, 4).bool())


def test_what_a_checkpoint_lacks_is_initialised_and_the_rest_is_loaded(tmp_path):
    class Model(BertPreTrainedModel):
        def __init__(self, config, bias=True):
            super().__init__(config)
            self.bert = BertModel(config)
            self.head = mtl.MultiTaskLinear(16, 3, bias, mtl.MaxFeatures(4))
            if bias:
                self.dirty = mtl.MultiTaskLinear(
                    16, 3, regularizer=mtl.Decomposed(a=mtl.L1(1.0), b=mtl.L21(1.0))
                )
                self.criterion = mtl.MultiTaskLoss(balance="uncertainty", tasks=3)
            self.post_init()

    (saved := Model(config(), bias=False)).save_pretrained(tmp_path)
    torch.use_deterministic_algorithms(True)  # Memory that nobody writes then holds NaN.
    try:
        model = Model.from_pretrained(tmp_path)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(model.head.weight, saved.head.weight)
    assert all(0 < new.abs().max() <= 0.25 for new in (model.head.bias, model.dirty.weight))
    assert not model.criterion.log_variance.any()


WITHOUT_TORCHMTL = """
import sys
sys.modules["torchmtl"] = None
import torch, transformers
model = transformers.AutoModelForSequenceClassification.from_pretrained(sys.argv[1])
ids, logits = torch.load(f"{sys.argv[1]}/expected.pt")
torch.testing.assert_close(model(ids).logits, logits)
assert model.classifier.weight.any(0).sum() == 4
"""


@pytest.mark.slow
def test_a_stock_classifier_under_lora_is_served_without_this_package(tmp_path):
    stock = BertForSequenceClassification(config(num_labels=3, initializer_range=0.2))
    stock.classifier = mtl.MultiTaskLinear.from_linear(stock.classifier, mtl.MaxFeatures(4))
    lora = peft.LoraConfig(task_type="SEQ_CLS", r=4, target_modules=["query", "value", "dense"])
    model, ids = peft.get_peft_model(stock, lora), rows()["input_ids"]
    labels = ids[:, 0] % 3
    options = {"max_steps": 40, "learning_rate": 0.03, "gradient_accumulation_steps": 2}
    Trainer(
        model,
        TrainingArguments(str(tmp_path), save_strategy="no", **options, **QUIET),
        train_dataset=torch.utils.data.StackDataset(input_ids=ids, labels=labels),
        callbacks=[RefitCallback(loss="cross_entropy", solves=3, wrap_optimizer=True)],
    ).train()
    with torch.no_grad():
        logits = model.eval()(ids).logits
    assert (logits.argmax(1) == labels).float().mean() > 0.9
    model.merge_and_unload().save_pretrained(tmp_path)
    torch.save((ids, logits), tmp_path / "expected.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_TORCHMTL, str(tmp_path)], check=True)
