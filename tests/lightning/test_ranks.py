"""Runs on two gloo ranks, over loopback."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import torchmtl as mtl
from tests.lightning.runs import ADAM, LOSS, backbone, excess, load, module, rows, trainer
from tests.ranks import LOOPBACK, run_ranks
from torchmtl.lightning import ExactRefit, MultiTaskModule, StructureMonitor, TensorDataModule

X, WEIGHTS = rows(21)[0], 1 + torch.arange(21.0)


def on_ranks(rank, folder, *callbacks, strategy=None, **options):
    # With LOCAL_RANK set, Lightning joins the ranks that exist and starts none.
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1")
    strategy = strategy or DDPStrategy(process_group_backend="gloo")
    strategy.cluster_environment = LightningEnvironment()
    options["enable_checkpointing"] = any(isinstance(c, ModelCheckpoint) for c in callbacks)
    return trainer(folder, devices=2, strategy=strategy, callbacks=list(callbacks), **options)


def normalised():
    return backbone().insert(1, nn.BatchNorm1d(12))


def without_a_shared_disk(rank, folder):
    """memory:// belongs to one process."""
    ours = MultiTaskModule(normalised(), module().head, LOSS, optimizer=ADAM, init_bias=True)
    saver = ModelCheckpoint("memory://run", monitor="val/loss", mode="max", save_last=True)
    on_ranks(rank, folder, saver, ExactRefit()).fit(
        ours, TensorDataModule(rows(47), rows(), batch_size=8)
    )
    paths = [saver.best_model_path, saver.last_model_path] if rank == 0 else []
    kept = [ours.eval(), *(load(path, normalised()) for path in paths)]
    return ours.state_dict(), [excess(each, *rows(47)) for each in kept]


def scores(rank, folder):
    data = TensorDataModule(rows(), test=rows(11), batch_size=3)
    return on_ranks(rank, folder).test(module(), data, verbose=False)[0]


def weighted(rank, folder):
    ours = MultiTaskModule(None, mtl.MultiTaskLinear(5, 2, regularizer=mtl.L21(0.2)))
    sampler = WeightedRandomSampler(WEIGHTS, 21)
    loader = DataLoader(TensorDataset(X, X[:, :2].sin()), 4, sampler=sampler)
    on_ranks(rank, folder, ExactRefit(tol=1e-9)).fit(ours, loader)
    return ours.head.weight.detach()


def limited(rank, folder):
    ours = module(mtl.MaxFeatures(3))
    run = on_ranks(rank, folder, StructureMonitor(), ExactRefit(during_training=True))
    run.fit(ours, TensorDataModule(rows(47), rows(), batch_size=8))
    return ours.state_dict()


class Sharded(MultiTaskModule):
    def configure_model(self):
        for layer in self.backbone, self.head:
            fully_shard(layer, mesh=self.device_mesh["data_parallel"])


def sharded(rank, folder):
    """For each regularizer, the saved model's weight and its objective, and what was reported."""
    results = []
    for regularizer, during in (mtl.L21(0.1), False), (mtl.MaxFeatures(3) + mtl.Ridge(0.1), True):
        plain, refit = module(regularizer), ExactRefit(during_training=during)
        ours = Sharded(backbone(), module(regularizer).head, LOSS, optimizer=ADAM)
        strategy = ModelParallelStrategy(2, 1, False, process_group_backend="gloo")
        run = on_ranks(rank, folder, StructureMonitor(), refit, strategy=strategy)
        run.fit(ours, TensorDataModule(rows(47), rows(), batch_size=8))
        features = run.callback_metrics["head/features"]
        run.save_checkpoint(folder / "sharded.ckpt")
        plain.load_state_dict(torch.load(folder / "sharded.ckpt")["state_dict"])
        x, y = rows(47)
        objective = (plain.criterion(plain(x), y) + plain.head.penalty()).item()
        results.append((plain.head.weight.detach(), objective, refit.solution, features))
    return results


def pickled_in_steps(rank, folder):
    task = torch.arange(21) % 3
    ours, counts = MultiTaskModule(None, mtl.MultiTaskLinear(5, 3, regularizer=mtl.L21(0.1))), []
    c10d = dist.distributed_c10d
    with mock.patch.object(c10d, "_object_to_tensor", wraps=c10d._object_to_tensor) as pickling:
        watch = LambdaCallback(
            on_train_batch_start=lambda *_: pickling.reset_mock(),
            on_train_batch_end=lambda *_: counts.append(pickling.call_count),
        )
        on_ranks(rank, folder, watch).fit(ours, TensorDataModule((X, X[:, 0], task), batch_size=4))
        pickling.reset_mock()
        dist.all_gather_object([None, None], rank)
        return counts, pickling.call_count


def separable(run, batch_size):
    """The size of this weight shows the ridge that the schedule has added."""
    head, x = mtl.MultiTaskLinear(5, 3, regularizer=mtl.MaxFeatures(3)), rows()[0]
    nn.init.constant_(head.weight, 0.1), nn.init.zeros_(head.bias)
    loader = DataLoader(TensorDataset(x, (x[:, :3] > 0).float()), batch_size)
    run.fit(MultiTaskModule(None, head, "logistic", optimizer=ADAM), loader)
    return head.weight.detach()


def counted(rank, folder):
    refit = ExactRefit(during_training=True, tol=1e-8)
    return separable(on_ranks(rank, folder, refit, accumulate_grad_batches=2, max_epochs=12), 12)


def balanced(rank, folder):
    """Each rank has the labels of other tasks."""
    ours, (x, y) = module(mtl.MaxFeatures(6), balance="uncertainty", init_bias=True), rows(24, rank)
    y = {name: own for name, own in y.items() if (name == "kind") == (rank == 0)}
    layers = {"backbone.0": mtl.MaxFeatures(4)}
    refit = ExactRefit(during_training=True, validation=True, layers=layers)
    run = on_ranks(rank, folder, refit, use_distributed_sampler=False)
    data = TensorDataModule((x, y), (x, y), batch_size=8)
    run.fit(ours, data)
    return ours.state_dict(), dict(run.callback_metrics), refit.curve, refit.selected_inputs


def every_run(rank, folder):
    runs = without_a_shared_disk, scores, weighted, limited, sharded, pickled_in_steps
    runs += counted, balanced
    return {run.__name__: run(rank, folder) for run in runs}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    ranks = run_ranks(every_run, 2, tmp_path_factory.mktemp("ranks"), timeout=300)
    return {name: [own[name] for own in ranks] for name in ranks[0]}


pytestmark = pytest.mark.slow


def test_with_batch_norm_and_no_shared_disk_all_that_is_kept_is_certified(results):
    (first, excesses), (second, own) = results["without_a_shared_disk"]
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert len(excesses) == 3
    assert max(excesses + own) < 3e-4


def test_scores_leave_out_the_padding(results, tmp_path):
    (alone,) = trainer(tmp_path).test(module(), TensorDataModule(rows(), test=rows(11)))
    assert results["scores"] == [pytest.approx(alone, rel=1e-5)] * 2


def test_a_weighted_sampler_is_seen_through_lightnings_wrapper(results):
    best = mtl.solve(X, X[:, :2].sin(), mtl.L21(0.2), sample_weight=WEIGHTS, tol=1e-9)
    torch.testing.assert_close(results["weighted"], [best.weight] * 2, rtol=0, atol=1e-4)


def test_the_ranks_reach_the_same_features(results):
    first, second = results["limited"]
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["head.weight"].any(0).sum() == 3


def test_a_sharded_model_is_refitted_and_saved(results):
    for convex, limited in results["sharded"]:
        for weight, objective, solution, features in convex, limited:
            assert solution.converged
            assert torch.equal(weight, solution.weight)
            assert objective == pytest.approx(solution.objective, rel=1e-5)
            assert 0 < weight.any(0).sum() == features < 12
        assert limited[-1] == 3


def test_two_ranks_that_accumulate_solve_as_one_device_with_their_whole_batch(results, tmp_path):
    refit = ExactRefit(during_training=True, tol=1e-8)
    alone = separable(trainer(tmp_path, callbacks=[refit], max_epochs=12), 48)
    torch.testing.assert_close(results["counted"], [alone] * 2, rtol=0.01, atol=0.01)


def test_ranks_with_other_tasks_agree_on_weights_terms_curve_and_inputs(results):
    (state, logged, *chosen), (other, _, *others) = results["balanced"]
    torch.testing.assert_close(state, other, rtol=0, atol=0)
    assert chosen == others
    assert state["criterion.log_variance"].all()
    assert state["backbone.0.weight"].any(0).sum() == 4
    for stage in "train", "val":
        terms = sum(logged[f"{stage}/loss/{name}"] for name in LOSS)
        assert terms == pytest.approx(logged[f"{stage}/loss"].item())


def test_a_training_step_pickles_nothing(results):
    assert results["pickled_in_steps"] == [([0] * 9, 1)] * 2


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_the_solution_comes_back_from_started_ranks(tmp_path, method):
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.lightning.started_ranks", method, tmp_path]
    root = Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=os.environ | loopback, check=True, timeout=300)
    solution, weight, features = torch.load(tmp_path / "result.pt")
    assert torch.equal(solution, weight)
    assert 0 < weight.any(0).sum() == features
