"""A run with solves that is resumed, or whose model changes on the way."""

import io

import pytest
import torch
from torch.testing import assert_close

import torchmtl as mtl
from tests.training.runs import STEPS, data, loader, network, optimizer_of, setup, train

X, Y = data()


@pytest.mark.parametrize("stop", [2, 3])
@pytest.mark.parametrize(
    ("regularizer", "options"),
    [
        (mtl.MaxFeatures(3), {}),
        (mtl.MaxFeatures(5, per_output=2), {"layers": {"0": mtl.MaxFeatures(2)}}),
        (mtl.MaxRank(1), {"validation": [(X[:20], Y[:20])]}),
        (mtl.L21(0.05), {}),
    ],
    ids=["features", "per_output", "rank", "L21"],
)
def test_a_resumed_run_equals_an_uninterrupted_one(regularizer, options, stop):
    whole = setup(regularizer, sample_rows=32, **options)
    train(*whole, stop)
    file = io.BytesIO()
    torch.save([[part.state_dict() for part in whole], torch.get_rng_state()], file)
    train(*whole, STEPS - stop)

    resumed = setup(regularizer, sample_rows=32, **options)
    states, stream = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in zip(resumed, states, strict=True):
        part.load_state_dict(state)
    torch.set_rng_state(stream)
    train(*resumed, STEPS - stop)
    assert_close(resumed[0].state_dict(), whole[0].state_dict(), rtol=0, atol=0)
    assert resumed[2].state_dict() == whole[2].state_dict()


@pytest.mark.parametrize("change", ["step", "refit", "finish", "load", "looser", "penalty"])
@pytest.mark.parametrize("limit", [mtl.MaxFeatures(3), mtl.MaxRank(2)], ids=repr)
def test_one_step_after_a_change_of_the_head_leaves_it_about_as_it_was(limit, change):
    model, labels = network(limit, noisy=False), (Y > 0).double()
    head, optimizer = model[-1], optimizer_of(model)
    schedule = mtl.RefitSchedule(model, [(X, labels)], loss="logistic", steps=12, solves=2)
    train(
        model, optimizer, schedule, 7 if change == "finish" else 12, slice(32), labels, "logistic"
    )
    if change == "refit":
        head.regularizer = limit + mtl.Ridge(0.01)
        mtl.refit(model, [(X, labels)], loss="logistic")
    elif change == "finish":
        schedule.finish()
    elif change == "load":
        head.load_state_dict({name: value / 2 for name, value in head.state_dict().items()})
    elif change != "step":
        head.regularizer = type(limit)(4) if change == "looser" else mtl.L21(0.01)
    before = head.weight.detach().clone()
    train(model, optimizer, schedule, 1, slice(32), labels, "logistic")
    assert (head.weight - before).abs().max() < 5 * optimizer.param_groups[0]["lr"]


def test_a_regularizer_that_is_replaced_after_the_cuts_applies_at_once():
    model, optimizer, schedule = setup(mtl.MaxFeatures(4), steps=20, solves=1)
    head = model[-1]
    train(model, optimizer, schedule, 6)
    head.regularizer = mtl.MaxFeatures(2)
    train(model, optimizer, schedule, 2)
    assert head.support.sum() == 2
    head.regularizer = mtl.MaxFeatures(2) + mtl.Ridge(2.0)
    train(model, optimizer, schedule, 1)
    assert_close(head.penalty(), head.weight.square().sum())


def test_a_frozen_head_is_left_as_it_is_until_it_thaws():
    model, optimizer, schedule = setup(mtl.MaxFeatures(3))
    before = model[-1].requires_grad_(False).weight.clone()
    with pytest.warns(UserWarning, match="frozen"):
        train(model, optimizer, schedule, 5)
    with pytest.warns(UserWarning, match="frozen"):
        mtl.RefitSchedule(model, loader(), loss="squared", steps=1).finish()
    assert_close(model[-1].weight, before, rtol=0, atol=0)
    model[-1].requires_grad_(True)
    train(model, optimizer, schedule, 1)
    assert model[-1].support.sum() == 3


def test_features_that_are_not_finite_name_the_backbone_and_the_step():
    model, optimizer, schedule = setup(mtl.MaxFeatures(3))
    train(model, optimizer, schedule, 2)
    model[0].weight.data[0] = torch.nan
    with pytest.raises(ValueError, match=r"backbone of this Sequential.*at step 3"):
        schedule.step()
