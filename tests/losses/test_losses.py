"""One contract for every loss."""

from inspect import isabstract

import pytest
import torch
from sklearn import linear_model as sk

import torchmtl as mtl
from tests.solvers.oracle import LOSSES, make_problem

L = mtl.losses
ENTRYWISE = [
    L.Squared(),
    L.Logistic(),
    L.Hinge(),
    L.Huber(0.7),
    L.Poisson(),
    L.CrossEntropy(4),
    L.Absolute(),
    L.Quantile(0.8),
]
WEIGHTED = [
    L.Logistic(pos_weight=7.0),
    L.CrossEntropy(class_weight=[0.5, 3, 1, 9]),
    L.CrossEntropy(4, label_smoothing=0.2),
    L.CrossEntropy(class_weight=[0, 3, 1, 9], label_smoothing=0.2),
]


def sample(loss):
    z = 3 * torch.randn(2, 50, *([4] if loss.multiclass else []), dtype=torch.float64)
    y = torch.randint(4, (2, 50)).double()
    if isinstance(loss, L.Logistic):
        y = y / 3
    return z, loss.encode(torch.where(loss.fits(y), y, 0))


def inner(loss, u, z):
    return (u * z).sum(-1) if loss.multiclass else u * z


def test_every_exported_loss_is_named_and_tested():
    kinds = (getattr(L, name) for name in L.__all__)
    exported = {kind for kind in kinds if issubclass(kind, L.Loss) and not isabstract(kind)}
    names = [*LOSSES, "absolute", "quantile"]
    assert exported == {type(mtl.MultiTaskLoss(name).loss) for name in names}
    assert exported == {*map(type, ENTRYWISE), L.Calibrated}


def test_values_match_torch():
    functional = torch.nn.functional
    z, y = torch.randn(30, dtype=torch.float64) * 30, torch.randint(2, (30,)).double()
    references = {
        L.Squared(): functional.mse_loss(z, y, reduction="none") / 2,
        L.Logistic(): functional.binary_cross_entropy_with_logits(z, y, reduction="none"),
        L.Hinge(): functional.margin_ranking_loss(z, 0 * z, 2 * y - 1, 1.0, reduction="none"),
        L.Huber(0.7): functional.huber_loss(z, y, reduction="none", delta=0.7),
        L.Poisson(): functional.poisson_nll_loss(z, y, reduction="none"),
    }
    for loss, reference in references.items():
        torch.testing.assert_close(loss.value(z, loss.encode(y)), reference)
    z = z.view(10, 3)
    y = torch.randint(3, (10,))
    reference = functional.cross_entropy(z, y, reduction="none")
    torch.testing.assert_close(L.CrossEntropy().value(z, y), reference)


@pytest.mark.parametrize("loss", ENTRYWISE + WEIGHTED, ids=repr)
class TestContract:
    def test_derivative_is_autograds(self, loss):
        z, y = sample(loss)
        (gradient,) = torch.autograd.grad(loss.value(z.requires_grad_(), y).sum(), z)
        torch.testing.assert_close(loss.derivative(z, y), gradient)

    def test_fenchel_young_is_tight_at_the_derivative_and_holds_elsewhere(self, loss):
        z, y = sample(loss)
        u = loss.derivative(z, y)
        torch.testing.assert_close(loss.value(z, y) + loss.conjugate(u, y), inner(loss, u, z))
        other = z.flip(1)
        assert (loss.value(other, y) + loss.conjugate(u, y) >= inner(loss, u, other) - 1e-12).all()

    @pytest.mark.parametrize("step", [1e-4, 1.0, 1e4])
    def test_prox_is_optimal(self, loss, step):
        z, y = sample(loss)
        v = loss.prox(z, y, torch.full((2, 1), step, dtype=z.dtype))
        u = (z - v) / step
        labels = L.Labels(y, z.new_ones(1, 1), torch.arange(2), 2, lambda sums: sums)

        def clip(u):
            if loss.multiclass:
                return loss.clip_slopes(u, labels)
            lower, upper = loss.slope_bounds(y)
            u = u if lower is None else u.clamp(min=lower)
            return u if upper is None else u.clamp(max=upper)

        torch.testing.assert_close(clip(u), u)
        u = clip(u)
        torch.testing.assert_close(loss.value(v, y) + loss.conjugate(u, y), inner(loss, u, v))


@pytest.mark.parametrize("loss", [L.Squared(), L.Logistic(), L.Huber(0.7), L.Poisson()], ids=repr)
def test_the_defaults_for_a_users_loss_agree_with_the_closed_forms(loss):
    z, y = sample(loss)
    step = torch.tensor(0.8, dtype=z.dtype)
    torch.testing.assert_close(L.Loss.prox(loss, z, y, step), loss.prox(z, y, step))
    torch.testing.assert_close(L.Loss.curvature(loss, z, y), loss.curvature(z, y))


def test_an_exact_calibrated_fit_has_a_finite_gradient():
    z = torch.ones(3, requires_grad=True)
    loss = L.Calibrated()
    loss.pool(loss.value(z, torch.ones(3)).sum()).backward()
    assert z.grad.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("loss", "labels", "message"),
    [
        (L.Logistic(), [0.0, 2.0], r"2.0 at index \(1,\)"),
        (L.Hinge(), [-1.0, 0.0, 1.0], "both −1 and 0"),
        (L.Poisson(), [1.0, -1.0], "non-negative"),
        (L.CrossEntropy(), [0.5], "class ids"),
        (L.CrossEntropy(3), [3.0], "n_classes=3"),
    ],
)
def test_labels_that_do_not_fit_are_named(loss, labels, message):
    with pytest.raises(ValueError, match=message):
        loss.check(torch.tensor(labels), "y")


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"'logistc'.*'logistic'"):
        mtl.MultiTaskLoss("logistc")
    with pytest.raises(TypeError, match="Loss"):
        mtl.MultiTaskLoss(torch.nn.MSELoss())
    with pytest.raises(ValueError, match="threshold"):
        L.Huber(0)
    with pytest.raises(ValueError, match="n_classes"):
        L.CrossEntropy(1)


def test_the_manuals_conversions_of_a_strength_from_scikit_learn():
    X, Y = make_problem()
    for theirs, y, ours, loss in [
        (sk.MultiTaskLasso(0.2), Y, mtl.L21(0.2), "squared"),
        (sk.MultiTaskElasticNet(0.2, l1_ratio=0.75), Y, mtl.L21(0.15) + mtl.Ridge(0.05), "squared"),
        (sk.Lasso(0.2), Y, mtl.L1(0.2), "squared"),
        (sk.Ridge(20), Y, mtl.Ridge(20 / 40), "squared"),
        (sk.LogisticRegression(C=0.1), Y[:, 0] > 1, mtl.Ridge(1 / (0.1 * 40)), "logistic"),
    ]:
        coef = theirs.set_params(tol=1e-10).fit(X.numpy(), y.numpy()).coef_
        weight = mtl.solve(X, y, ours, loss=loss, tol=1e-12).weight
        assert torch.allclose(weight, torch.from_numpy(coef), atol=1e-5)


def test_the_manuals_conversions_of_a_strength_from_torch():
    z, Y = torch.randn(2, 40, 3)
    for theirs, y, ours, factor in [
        (torch.nn.MSELoss(), Y, "squared", 3 / 2),
        (torch.nn.BCEWithLogitsLoss(), (Y > 0).float(), "logistic", 3),
        (torch.nn.HuberLoss(), Y, "huber", 3),
        (torch.nn.CrossEntropyLoss(), Y.argmax(1), "cross_entropy", 1),
    ]:
        assert torch.isclose(mtl.MultiTaskLoss(ours)(z, y), factor * theirs(z, y))
