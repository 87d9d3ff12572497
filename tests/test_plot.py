from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.text import Text

import torchmtl as mtl
from torchmtl import plot

# Each would fail to parse as mathtext, or vanish from a legend.
FEATURES = [r"$\nosuch$", "_hidden", "a $ b $ c^", "d", "e"]
TASKS = [r"$\frac$", "US$"]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


@pytest.fixture
def data():
    X = np.random.default_rng(0).normal(size=(60, 7))
    Y = X[:, :3] @ [[3, 3], [2, -2], [1, 1]] + X[:, 5:]
    return pd.DataFrame(X[:, :5], columns=FEATURES), pd.DataFrame(Y, columns=TASKS)


def texts(ax):
    return {text.get_text() for text in ax.findobj(Text)}


def test_the_weight_map_shows_the_sum_and_its_parts_by_name(data, ax):
    fit = mtl.solve(*data, mtl.Decomposed(shared=mtl.L1Inf(0.6), own=mtl.L1(0.4)))
    assert plot.weights(fit, ax=ax) is ax
    drawn = ax.images[0].get_array()
    expected = torch.cat([fit.weight, fit.parts["shared"], fit.parts["own"]]).numpy()
    np.testing.assert_array_equal(drawn.filled(0), expected)
    np.testing.assert_array_equal(drawn.mask, expected == 0)
    assert texts(ax) >= {*FEATURES, *TASKS, "shared", "own"}


def test_the_weight_map_can_leave_out_unused_features(data, ax):
    plot.weights(mtl.solve(*data, mtl.L21(0.6)), selected_only=True, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == FEATURES[:3]


def test_the_weight_map_takes_a_head_or_a_weight_of_zeros(ax):
    plot.weights(mtl.MultiTaskLinear(4, {"kind": 2, "size": 1}), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["kind[0]", "kind[1]", "size"]
    assert plot.weights(torch.zeros(2, 3), selected_only=True).images[0].get_array().mask.all()


def test_the_path_names_features_in_their_order_of_entry(data, ax):
    result = mtl.path(*data, mtl.L21(1.0), n_strengths=12)
    plot.path(result, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == FEATURES[:3]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), result.strengths)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.weights[:, :, 0].norm(dim=1))


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::torchmtl.GridWarning")
@pytest.mark.parametrize(
    "grid", [mtl.L21(1.0), mtl.L21Ball(20.0), mtl.MaxFeatures(5), [mtl.L21(1.0), mtl.Ridge(0.1)]]
)
def test_the_cross_validation_curve_marks_the_choice(data, ax, grid):
    tuned = mtl.cross_validate(*data, grid, n_strengths=6, cv=3)
    curve, chosen = plot.cross_validation(tuned, ax=ax).lines
    np.testing.assert_allclose(curve.get_ydata(), tuned.scores.mean(1))
    assert chosen.get_xdata()[0] == curve.get_xdata()[tuned.best_index]


def test_convergence_draws_each_history(data, ax):
    fits = {name: mtl.solve(*data, mtl.L21(0.1), method="fista") for name in FEATURES[:2]}
    plot.convergence(fits, x="seconds", ax=ax)
    for line, fit in zip(ax.lines, fits.values(), strict=True):
        assert line.get_xydata().tolist() == [[r.seconds, r.gap] for r in fit.history]
    assert texts(ax) >= set(fits)
    assert ax.get_yscale() == "log"


def test_convergence_without_a_gap_shows_the_objective(data, ax):
    fit = mtl.solve(*data, mtl.MaxFeatures(2))
    assert plot.convergence(fit, ax=ax).get_ylabel() == "objective"
    with pytest.raises(ValueError, match="no gap"):
        plot.convergence(fit, y="gap", ax=ax)


def assert_apart(labels):
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) > 1
    assert all(box.count_overlaps(boxes[index + 1 :]) == 0 for index, box in enumerate(boxes[:-1]))


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, (4, 3)])
@pytest.mark.parametrize("n_parts", [0, 2])
def test_a_large_map_shows_the_kept_columns_under_names_that_do_not_overlap(data, size, n_parts):
    generator = torch.Generator().manual_seed(0)
    kept = torch.randperm(2048, generator=generator)[:60].sort().values
    weight = torch.zeros(100, 2048).index_copy_(1, kept, torch.randn(100, 60, generator=generator))
    fit = replace(
        mtl.solve(*data),
        weight=weight,
        parts={f"part_{k}": weight / 2 for k in range(n_parts)},
        widths=(1,) * 100,
        task_names=tuple(rf"$\task$ {t}" for t in range(100)),
        feature_names=tuple(f"{'long.' * 20}{j}" for j in range(2048)),
    )
    ax = plot.weights(fit, ax=size and plt.subplots(figsize=size, layout="constrained")[1])
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(ax.images[0].get_array()[:100], weight[:, kept].double())
    for at, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        assert label.get_text().endswith(f".{kept[at]}")
    for at, label in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True):
        assert label.get_text() == fit.task_names[at % 100]
    assert_apart(ax.get_xticklabels())
    assert_apart(ax.get_yticklabels())
    plt.close("all")


@pytest.mark.parametrize(
    "grid", [mtl.L21(1.0), [mtl.L21(1 / k) + mtl.Ridge(1 / k) for k in range(1, 40)]]
)
def test_the_labels_of_a_narrow_or_a_long_grid_do_not_overlap(data, grid):
    ax = plt.subplots(figsize=(4, 4), layout="constrained")[1]
    plot.path(mtl.path(*data, grid, n_strengths=3, min_ratio=0.4), ax=ax).figure.canvas.draw()
    assert_apart(ax.get_xticklabels(which="both"))
    plt.close("all")


def test_the_sharing_map_puts_related_tasks_together(ax):
    X = torch.randn(240, 20)
    Y = X @ torch.randn(20, 2)[:, [0, 1, 0, 1, 0, 1]] + torch.randn(240, 6)
    Y[torch.arange(240)[:, None] % 6 != torch.arange(6)] = torch.nan
    names = [*TASKS, "c", "d", "e", "f"]
    fit = mtl.solve(X, dict(zip(names, Y.T, strict=True)), mtl.LearnedSharing())
    assert plot.sharing(fit, ax=ax) is ax
    order = [names.index(label.get_text()) for label in ax.get_yticklabels()]
    assert len({task % 2 for task in order[:3]}) == 1
    np.testing.assert_allclose(ax.images[0].get_array(), fit.sharing.similarity[order][:, order])
    drawn = plot.sharing(fit, show="borrowing").images[0].get_array()
    np.testing.assert_allclose(drawn, fit.sharing.borrowing[order][:, order])
    with pytest.raises(ValueError, match="LearnedSharing"):
        plot.sharing(mtl.solve(X, Y, mtl.Ridge(1.0)))
