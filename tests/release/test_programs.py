"""What programs for version 1.0 could do, and flags that they could not give."""

import pytest
import torch

import torchmtl as mtl
from tests.lightning import runs
from torchmtl.lightning import ExactRefit, MultiTaskModule, TensorDataModule
from torchmtl.metrics import AUROC


def test_a_subclass_may_fill_the_hooks_that_were_empty(tmp_path):
    class Own(ExactRefit):
        def setup(self, *_, **__):
            pass

        def on_train_start(self, *_):
            pass

    module, refit = runs.module(), Own()
    runs.trainer(tmp_path, callbacks=[refit]).fit(module, TensorDataModule(runs.rows()))
    torch.testing.assert_close(module.head.weight.detach(), refit.solution.weight)


def test_a_subclass_keeps_a_rate_of_its_own():
    class Own(MultiTaskModule):
        def __init__(self):
            self.lr = 0.5
            super().__init__(None, mtl.MultiTaskLinear(2, 2))

    assert Own().lr == 0.5


def test_the_state_dict_of_a_metric_without_weights_loads():
    state = {
        "scores": [torch.tensor([0.1, 0.4, 0.3], dtype=torch.float64)],
        "positives": [torch.tensor([0, 0, 1], dtype=torch.uint8)],
        "owners": [torch.zeros(3, dtype=torch.long)],
    }
    metric = AUROC(1)
    metric.load_state_dict(state)
    metric.update(torch.tensor([0.9]), torch.tensor([1]))
    assert metric.compute() == 0.75


def test_a_flag_that_is_no_boolean_is_refused_at_once():
    with pytest.raises(TypeError, match="standardize is 'no'"):
        ExactRefit(standardize="no")
    with pytest.raises(TypeError, match="differentiable is 'no'"):
        mtl.solve(torch.eye(2), torch.eye(2), differentiable="no")


def test_a_head_subclass_may_have_a_rank_of_its_own():
    class Adapted(mtl.MultiTaskLinear):
        def __init__(self):
            super().__init__(4, 3)
            self.rank = 8

    assert Adapted().rank == 8
    with pytest.raises(AttributeError, match="MaxRank"):
        mtl.MultiTaskLinear(4, 3).rank = 8
