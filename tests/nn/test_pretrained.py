"""`from_pretrained` starts a new head, and loads a narrowed model with its own."""

import pytest
import torch
from torch import nn

import torchmtl as mtl
from tests.nn.sparse_models import HEADS, assert_plain_and_equal, sparse_head


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", [mtl.MaxFeatures(3), mtl.MaxRank(1)], ids=repr)
def test_a_transformers_model_loads_again_with_its_classifier(regularizer, tmp_path):
    from transformers import BertConfig, BertForSequenceClassification as Bert

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    model = Bert(BertConfig(vocab_size=20, num_hidden_layers=1, num_labels=3, **sizes)).eval()
    model.classifier, ids = sparse_head(regularizer=regularizer), torch.randint(20, (4, 6))
    mtl.narrow(model, example={"input_ids": ids}).save_pretrained(tmp_path)
    torch.testing.assert_close(Bert.from_pretrained(tmp_path)(ids).logits, model(ids).logits)
    with pytest.warns(UserWarning, match="from_pretrained cannot load"):
        mtl.narrow(model, factor=True)


@pytest.mark.parametrize("options", [HEADS["named"], {"dim": 1}])
def test_any_model_that_saves_itself_keeps_its_state_dict(options):
    model, x = nn.Sequential(nn.LayerNorm(8), sparse_head(**options)), torch.randn(2, 8, 8)
    model.save_pretrained = None
    small = mtl.narrow(model)
    torch.testing.assert_close(small.state_dict(), model.state_dict())
    assert_plain_and_equal(small, model, x)


@pytest.mark.slow
def test_a_stock_segmentation_model_loads_again_with_its_classifier(tmp_path):
    from transformers import SegformerConfig, SegformerForSemanticSegmentation as Segformer

    sizes = {"hidden_sizes": [8] * 4, "num_attention_heads": [1] * 4, "depths": [1] * 4}
    model = Segformer(SegformerConfig(decoder_hidden_size=8, num_labels=3, **sizes)).eval()
    model.decode_head.classifier, x = sparse_head(dim=1), torch.randn(1, 3, 64, 64)
    mtl.narrow(model).save_pretrained(tmp_path)
    torch.testing.assert_close(Segformer.from_pretrained(tmp_path)(x).logits, model(x).logits)


@pytest.mark.slow
def test_transformers_asks_each_module_for_is_hf_initialized(tmp_path):
    """That private attribute is the cue to start what a checkpoint lacks, and to spare the rest."""
    from transformers import BertConfig, BertPreTrainedModel

    class Tagger(BertPreTrainedModel):
        def __init__(self, config):
            super().__init__(config)
            self.head = mtl.MultiTaskLinear(16, 3)
            self.criterion = mtl.MultiTaskLoss(balance="uncertainty", tasks=3)
            self.post_init()

    saved = Tagger(BertConfig())
    saved.save_pretrained(tmp_path, state_dict={"head.bias": saved.head.bias})
    torch.use_deterministic_algorithms(True)  # Memory that nobody writes then holds NaN.
    try:
        model = Tagger.from_pretrained(tmp_path)
    finally:
        torch.use_deterministic_algorithms(False)
    assert model.head.bias.equal(saved.head.bias)
    assert 0 < model.head.weight.abs().max() <= 16**-0.5
    assert not model.criterion.log_variance.any()
    assert model.head._is_hf_initialized
