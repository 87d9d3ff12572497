"""A user's class gets what it opts into, and nothing else changes under it."""

import io

import numpy as np
import pytest
import torch

import torchmtl as mtl
from tests.regularizers.cases import weight
from tests.solvers.oracle import make_problem
from torchmtl import regularizers
from torchmtl._storable import from_config, to_config
from torchmtl.regularizers import (
    FreeSpace,
    HasFreeSpace,
    Limit,
    SelectsFeatures,
    StepsPerFeature,
    Storable,
)

ABILITIES = [
    kind
    for name in regularizers.__all__
    if not issubclass(kind := getattr(regularizers, name), mtl.Regularizer | tuple | FreeSpace)
]
NAMES = sorted({name for kind in ABILITIES for name in vars(kind) if name[0] != "_"})


class Lasso(mtl.Regularizer):
    def __init__(self, strength):
        self.strength, self.widths = strength, []

    def __call__(self, w):
        return (self.strength * w.abs()).sum()

    def prox(self, w, step):
        self.widths.append(w.shape[1])
        return w.sign() * (w.abs() - step * self.strength).clamp_min(0)

    def conjugate(self, g):
        return g.new_zeros(())

    def dual_norm(self, g):
        return (g.abs() / self.strength).amax()


class AbleLasso(Lasso, SelectsFeatures, StepsPerFeature, Storable):
    def feature_scores(self, g):
        return g.abs().amax(0) / self.strength

    def on_features(self, features):
        return self

    def arguments(self):
        return {"strength": self.strength}


def taken(*_):
    raise AssertionError("a user's own attribute was taken for an ability")


def saved_and_loaded(regularizer):
    file = io.BytesIO()
    torch.save(to_config(regularizer), file)
    return from_config(torch.load(io.BytesIO(file.getvalue()), weights_only=True), mtl.Regularizer)


def test_a_class_that_selects_features_gets_a_working_set_also_as_a_multiple():
    X, Y = make_problem(n=40, d=600)
    able, plain = AbleLasso(0.4), Lasso(0.4)
    expected = mtl.solve(X, Y, mtl.L1(0.8))
    for own in able, plain:
        fit = mtl.solve(X, Y, 2 * own)
        assert fit.converged
        assert abs(fit.objective - expected.objective) <= max(fit.gap, expected.gap)
    assert max(able.widths) < 300 < min(plain.widths)


def test_a_free_space_gives_a_true_gap_where_a_feature_is_not_penalised():
    class FirstIsFree(Lasso, HasFreeSpace):
        def dual_norm(self, g):
            return (g.abs() / self.strength)[:, 1:].amax()

        def free_space(self, w):
            return FreeSpace.of(self.strength == 0)

    X, Y = make_problem()
    strengths = torch.tensor([0.0] + [0.2] * 7, dtype=X.dtype)
    fit = mtl.solve(X, Y, FirstIsFree(strengths))
    optimum = mtl.solve(X, Y, mtl.L1(strengths), tol=1e-12).objective
    assert fit.converged
    assert all(each.objective - each.gap <= optimum + 1e-10 for each in fit.history)


@pytest.mark.parametrize("strength", [0.5, np.float32(0.5), torch.full((6,), 0.5).double()])
def test_a_storable_class_loads_safely_in_sums_multiples_and_parts(strength):
    stored = mtl.Decomposed(name=2 * AbleLasso(strength) + mtl.Ridge(0.1), arguments=mtl.L21(1.0))
    loaded, parts = saved_and_loaded(stored), {"name": weight(0), "arguments": weight(1)}
    assert loaded(parts) == stored(parts)
    assert torch.is_tensor(loaded.parts["name"].terms[0].term.strength) == torch.is_tensor(strength)


def test_a_storable_class_comes_back_from_a_lightning_checkpoint(tmp_path):
    from lightning.pytorch import Trainer

    from torchmtl.lightning import MultiTaskModule, TensorDataModule

    head = mtl.MultiTaskLinear(8, 3, regularizer=0.1 * AbleLasso(0.5))
    data = TensorDataModule(tuple(each.float() for each in make_problem()))
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(MultiTaskModule(None, head, "squared"), data)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    loaded = MultiTaskModule.load_from_checkpoint(tmp_path / "own.ckpt", weights_only=True).head
    assert (type(loaded.regularizer.term), loaded.penalty()) == (AbleLasso, head.penalty())


def test_a_class_from_a_script_is_found_in_the_module_that_it_moved_to():
    config = {"name": "__main__.AbleLasso", "arguments": {"strength": 1.0}}
    assert type(from_config(config, mtl.Regularizer)) is AbleLasso


@pytest.mark.parametrize("name", ["elsewhere.AbleLasso", f"{__name__}.Lasso", "builtins.print"])
def test_loading_calls_nothing_but_a_storable_class_of_that_name(name):
    with pytest.raises(ValueError, match="Import or define that class"):
        from_config({"name": name, "arguments": {}}, mtl.Regularizer)


def test_what_is_not_plain_data_is_not_stored():
    class Subclass(mtl.L21):
        pass

    for regularizer in Lasso(1.0), Subclass(1.0), AbleLasso(print), 2 * Lasso(1.0) + mtl.L1(1.0):
        with pytest.raises(TypeError, match="plain data"):
            to_config(regularizer)


@pytest.mark.sampled
@pytest.mark.parametrize("where", ["class", "instance", "mixin"])
@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (Lasso, [0.3]),
        (mtl.L21, [[0.0] + [0.3] * 7]),
        (mtl.CappedL1, [0.3, 0.5]),
        (mtl.MaxFeatures, [3]),
        (mtl.TaskVariance, [0.3]),
        (mtl.Sum, [[mtl.Trace(0.2), mtl.L1(0.1)]]),
        (mtl.Decomposed, [{"shared": mtl.L21(0.3), "own": mtl.L1(0.2)}]),
    ],
)
def test_a_subclass_may_use_the_names_of_abilities_for_its_own_purposes(base, arguments, where):
    assert {"arguments", "free_space", "limits", "times"} <= set(NAMES)
    attributes = dict.fromkeys([*NAMES, "prox_at", "nesting", "column_values"], taken)
    bases = (base, type("Mixin", (), attributes)) if where == "mixin" else (base,)
    own = type("Own", bases, attributes if where == "class" else {})(*arguments)
    if where == "instance":
        vars(own).update(attributes)
    assert all(getattr(own, name).__name__ == "taken" for name in NAMES)
    X, Y = make_problem()
    fit, expected = (mtl.solve(X, Y, 2 * each) for each in (own, base(*arguments)))
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9)
    assert {own: repr(own)}[own]

    head = mtl.MultiTaskLinear(8, 3, regularizer=own, dtype=X.dtype)
    optimizer = mtl.ProximalOptimizer(torch.optim.SGD(head.parameters(), 0.01), head)
    mtl.MultiTaskLoss()(head(X), Y).backward()
    optimizer.step()
    assert head.penalty().isfinite()


def test_a_subclass_of_a_built_in_overrides_an_ability_that_it_names():
    asked = []

    class Wide(mtl.L21, SelectsFeatures):
        def feature_scores(self, g):
            asked.append(g.shape)

    assert mtl.solve(*make_problem(n=40, d=600), Wide(1.0)).converged
    assert (3, 600) in asked


@pytest.mark.filterwarnings("ignore::torchmtl.ConvergenceWarning")  # Its dual norm is not its own.
def test_no_shortcut_or_closed_form_passes_over_the_prox_of_a_subclass():
    class Positive(mtl.L21):
        def prox(self, w, step):
            return super().prox(w.clamp_min(0), step)

    X, Y = make_problem()
    for regularizer in Positive(0.1), Positive(0.1) + mtl.Ridge(0.1), 2 * Positive(0.1):
        assert (mtl.solve(X, Y, regularizer, max_iter=30).weight >= 0).all()


def test_limits_are_found_and_changed_in_sums_and_parts():
    def model(rank, count):
        return mtl.Decomposed(low=mtl.MaxRank(rank) + mtl.Ridge(0.1), few=mtl.MaxFeatures(count))

    rank, count = model(2, 5).limits()
    assert (rank, count) == (Limit("rank", 2, "low"), Limit("features", 5, "few"))
    assert model(2, 5).with_limit(rank, 4) == model(4, 5)
    assert model(2, 5).with_limit(count, 9) == model(2, 9)
    assert model(2, 5).with_limit(rank, None).parts["low"] == mtl.Sum([mtl.Ridge(0.1)])
    assert (mtl.MaxFeatures(5) + mtl.MaxFeatures(3)).limits() == (Limit("features", 3),)
    assert len((mtl.MaxFeatures(5) + mtl.MaxRank(3)).limits()) == 2


def test_foba_takes_a_sum_only_if_it_is_nothing_but_a_limit():
    X, Y = make_problem()
    fit = mtl.solve(X, Y, mtl.MaxFeatures(5) + mtl.MaxFeatures(3), method="foba")
    assert fit.support.sum() == 3
    with pytest.raises(ValueError, match="MaxFeatures"):
        mtl.solve(X, Y, mtl.MaxFeatures(5) + mtl.NonNegative(), method="foba")
