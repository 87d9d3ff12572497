"""Saving, loading and copying."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import optim
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torchmtl as mtl
from tests.optim.runs import Run, adam, assert_same, network
from tests.versions import OLD

RUNS = {
    "Adam": Run,
    "plain": partial(Run, rule="plain", every=3, warmup=10),
    "rare prox": partial(Run, every=3, warmup=10),
    "SGD, which has no state": partial(Run, inner=partial(optim.SGD, lr=0.1)),
    "Adagrad, whose state is there at once": partial(Run, inner=optim.Adagrad),
    "bfloat16": lambda: Run(network(dtype=torch.bfloat16)),
    "sum": lambda: Run(network(mtl.Trace(0.1) + mtl.L1(0.02))),
    "constraint": lambda: Run(network(mtl.L1InfBall(1.0))),
    "parts": lambda: Run(network(mtl.Decomposed(shared=mtl.L21(0.2), own=mtl.L1(0.1)))),
}


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def resume(stopped, fresh):
    fresh.optimizer.load_state_dict(through_a_file(stopped.optimizer.state_dict()))
    fresh.model.load_state_dict(through_a_file(stopped.model.state_dict()))
    return fresh


@pytest.mark.sampled
@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_equals_an_uninterrupted_one(name):
    resumed = resume(RUNS[name]().train(7), RUNS[name]())
    assert_same(resumed.train(7, 7).snapshot(), RUNS[name]().train(14).snapshot())


def test_lbfgs_resumes():
    def train(run):
        for _ in range(2):
            run.optimizer.step(run.backward)
        return run

    first, second = (Run(inner=partial(optim.LBFGS, max_iter=3)) for _ in range(2))
    resume(train(first), second)
    assert_same(train(second).head_snapshot(), train(first).head_snapshot())


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("flatten", [False, True], ids=["nested", "flat"])
@pytest.mark.parametrize("name", list(RUNS)[:6])
def test_distributed_checkpoint(name, flatten, tmp_path):
    if flatten and OLD:
        pytest.skip("this torch flattens no nested optimizer state")
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def state(run):
        model, optimizer = get_state_dict(run.model, run.optimizer, options=options)
        return {"model_state_dict": model, "optim_state_dict": optimizer}

    stopped, resumed = RUNS[name]().train(7), RUNS[name]()
    dcp.save(state(stopped), checkpoint_id=tmp_path)
    loaded = state(resumed)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(resumed.model, resumed.optimizer, **loaded, options=options)
    assert_same(resumed.train(7, 7).snapshot(), stopped.train(7, 7).snapshot())


@pytest.mark.parametrize("listed", [False, True], ids=["module", "dict"])
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))], ids=["copy", "pickle"]
)
def test_a_copy_acts_on_the_copy_alone(clone, listed):
    run = Run()
    if listed:
        run.optimizer = mtl.ProximalOptimizer(run.inner, {run.head.weight: mtl.L21(0.3)})
    optim.lr_scheduler.StepLR(run.optimizer, 100)  # It patches `step` on the instance.
    before = run.train(5).snapshot()
    other = clone(run).train(5, 5)
    assert_same(run.snapshot(), before)
    assert_same(other.snapshot(), run.train(5, 5).snapshot())


def test_loading_copies_the_proximal_state():
    run, other = Run().train(3), Run()
    before = run.head_snapshot()
    other.optimizer.load_state_dict(run.optimizer.state_dict())
    other.train(2)
    assert_same(run.head_snapshot(), before)


def test_sparsity_can_be_added_to_a_run_under_way():
    dense = Run()
    dense.optimizer = dense.inner
    resumed = resume(dense.train(20), Run().train(2))
    assert resumed.optimizer.state[resumed.head.weight]["step"] == 20
    dense.optimizer = mtl.ProximalOptimizer(dense.inner, dense.model)
    assert_same(resumed.train(40).snapshot(), dense.train(40).snapshot())
    assert 0 < resumed.head.support.sum() < 12


def test_the_inner_optimizer_alone_can_go_on_from_our_checkpoint():
    bare = Run()
    bare.optimizer = adam(bare.model.parameters())
    resume(Run().train(3), bare).train(1)
    assert bare.optimizer.state[bare.head.weight]["step"] == 4


@pytest.mark.parametrize(("saved", "loaded"), [("plain", "exact"), ("exact", "plain")])
def test_a_run_can_resume_under_the_other_rule(saved, loaded):
    run = resume(Run(rule=saved).train(3), Run(rule=loaded)).train(2)
    assert run.head_snapshot()[1]["step"] == 5
    assert run.head.weight.isfinite().all()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"format": 2}, "format 2.*Upgrade torchmtl"),
        ({"subgradients": torch.zeros(1, 4, 9)}, r"shape \(4, 9\).*shape \(4, 12\)"),
    ],
    ids=["newer format", "other shape"],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(entry, message):
    run, saved = Run().train(2), Run().train(5).optimizer.state_dict()
    before = run.snapshot()
    saved["state"][2]["proximal"].update(entry)
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(saved)
    assert_same(run.snapshot(), before)
