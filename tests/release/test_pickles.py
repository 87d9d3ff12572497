"""Whatever users pickled with a release opens whole, predicts as it did, and resumes.

The files in fixtures/ are never rewritten. `python -m tests.release.test_pickles` adds those of the
present version. Each holds an object, and what `observe` found in it when it was stored.
"""

import copy
import pickle
from pathlib import Path

import pytest
import torch

import torchmtl as mtl
from tests.lightning import runs
from tests.regularizers.cases import CASES, weight
from torchmtl import datasets, lightning, losses, metrics, solvers
from torchmtl.sklearn import MultiTaskClassifier, MultiTaskRegressor

FOLDER = Path(__file__).parent / "fixtures"
FILES = sorted(FOLDER.glob("*/*.pickle"))
PARTS = mtl.Decomposed(low_rank=mtl.Trace(0.1), own=mtl.L1(0.05))


def data():
    generator = torch.Generator().manual_seed(0)
    X, noise = (torch.randn(24, size, generator=generator).double() for size in (6, 3))
    return X, X[:, :3] + X[:, 3:4] + 0.5 * noise


def exported(module, base):
    kinds = (getattr(module, name) for name in module.__all__)
    return [k for k in kinds if isinstance(k, type) and issubclass(k, base) and k is not base]


def make_solutions(X, Y):
    mixed = {"kind": Y.argmax(1), "big": Y[:, 0] > 0, "cost": Y[:, 1]}
    each = {"kind": "cross_entropy", "big": "logistic", "cost": "huber"}
    fits = [
        mtl.solve(X, Y, mtl.L21(0.3)),
        mtl.solve(X, Y[:, 0], mtl.L1(0.1), loss="calibrated"),
        mtl.solve(X, Y, PARTS),
        mtl.solve(X, Y, mtl.Trace(0.4) + mtl.L1(0.05)),
        mtl.solve(X, Y, mtl.MaxFeatures(2)),
        mtl.solve(X, Y, mtl.SharedSubspace(0.5, 0.1, 1)),
        mtl.solve(X, mixed, mtl.L21(0.1), loss=each),
        mtl.solve(X, Y, mtl.MaxRank(1), standardize=True, task_weight=[1.0, 2.0, 0.5]),
        mtl.solve(X, Y, mtl.LearnedSharing()),
        mtl.solve(X, Y, mtl.MaxFeatures(3, per_output=2, keep=[5]) + mtl.Ridge(0.1)),
    ]
    return [*fits, fits[3].factors(), fits[5].shared_subspace(), fits[0].history[-1]]


def make_selections(X, Y):
    grid = {"n_strengths": 5, "min_ratio": 1e-3}
    return [
        mtl.path(X, Y, mtl.L21(1.0), **grid),
        mtl.path(X, Y, mtl.MaxFeatures(3)),
        mtl.cross_validate(X, Y, mtl.L21(1.0), cv=3, **grid),
    ]


def make_training(X, Y):
    found = []
    for regularizer, rule in [
        (mtl.L21(0.1), "exact"),
        (mtl.Trace(0.1) + mtl.L1(0.05), "exact"),
        (PARTS, "exact"),
        (mtl.MaxFeatures(2), "exact"),
        (mtl.L21(0.1), "plain"),
    ]:
        head = mtl.MultiTaskLinear(4, 3, regularizer=regularizer)
        model = torch.nn.Sequential(torch.nn.Linear(6, 4), torch.nn.Tanh(), head).double()
        optimizer = mtl.ProximalOptimizer(torch.optim.Adam(model.parameters()), model, rule=rule)
        found.append({"model": model, "optimizer": optimizer, "criterion": mtl.MultiTaskLoss()})
        train(found[-1], X, Y, 10)
    head = mtl.MultiTaskLinear(6, 3, regularizer=mtl.LearnedSharing()).double()
    head.fit(X, Y)
    criterion = mtl.MultiTaskLoss(balance="uncertainty", tasks=3).double()
    adam = torch.optim.Adam([*head.parameters(), *criterion.parameters()])
    optimizer = mtl.ProximalOptimizer(adam, head)
    found.append({"model": head, "optimizer": optimizer, "criterion": criterion})
    train(found[-1], X, Y, 10)
    return found


def make_schedules(X, Y):
    """Runs that are between two cuts."""
    found = []
    for limit in mtl.MaxFeatures(2), mtl.MaxRank(1):
        head = mtl.MultiTaskLinear(8, 3, regularizer=limit + mtl.Ridge(0.1))
        model = torch.nn.Sequential(torch.nn.Linear(6, 8), torch.nn.Tanh(), head).double()
        optimizer = mtl.ProximalOptimizer(torch.optim.Adam(model.parameters()), model)
        schedule = mtl.RefitSchedule(model, [(X, Y)], loss="squared", steps=20, solves=3, tol=1e-14)
        run = {"model": model, "optimizer": optimizer, "criterion": mtl.MultiTaskLoss()}
        found.append(run | {"schedule": schedule})
        train(found[-1], X, Y, 6)
    return found


def make_served(X, Y):
    found = []
    for limit, last in (
        (mtl.MaxFeatures(2), torch.nn.LayerNorm(8)),
        (mtl.MaxRank(1), torch.nn.Tanh()),
    ):
        head = mtl.MultiTaskLinear(8, 3, regularizer=limit)
        model = torch.nn.Sequential(torch.nn.Linear(6, 8), last, head).double()
        mtl.refit(model, [(X, Y)], loss="squared")
        found.append(mtl.narrow(model))
    return found


def make_integrations(X, Y):
    scores = [metrics.NMSE(3), metrics.AMSE(3), metrics.AUROC(3)]
    for metric, target in zip(scores, (Y, Y, Y > 0), strict=True):
        metric.update(X[:, :3], target)
    made = datasets.make_low_rank(n_tasks=2, n_rows=3, n_features=2, rank=1)
    return [*scores, made, runs.module(), lightning.ExactRefit(), lightning.StructureMonitor()]


MAKERS = {
    "solutions": make_solutions,
    "selections": make_selections,
    "regularizers": lambda X, Y: [*CASES, mtl.TaskVariance(0.7) + mtl.Ridge(0.1), mtl.Sum([])],
    "losses": lambda X, Y: [
        losses.Squared(),
        losses.Logistic(),
        losses.Hinge(),
        losses.Huber(),
        losses.Absolute(),
        losses.Quantile(),
        losses.Poisson(),
        losses.Calibrated(),
        losses.CrossEntropy(),
        losses.Huber(2.0),
        losses.Quantile(0.8),
        losses.Logistic(pos_weight=[1.0, 2.0, 5.0]),
        losses.CrossEntropy(class_weight=[1.0, 2.0, 5.0], label_smoothing=0.1),
    ],
    "methods": lambda X, Y: [kind() for kind in exported(solvers, solvers.Method)],
    "training": make_training,
    "schedules": make_schedules,
    "served": make_served,
    "estimators": lambda X, Y: [
        MultiTaskRegressor(mtl.L21(0.2)).fit(X.numpy(), Y.numpy()),
        MultiTaskClassifier().fit(X.numpy(), (Y > 0).numpy()),
        MultiTaskClassifier().fit(X.numpy(), Y.argmax(1).numpy()),
    ],
    "integrations": make_integrations,
}


def train(run, X, Y, steps):
    for _ in range(steps):
        run["optimizer"].zero_grad()
        run["criterion"](run["model"](X), Y).backward()
        run["optimizer"].step()
        if "schedule" in run:
            run["schedule"].step()


def observe(stored, X, Y):
    """What a user would go on to do with the object, as numbers."""
    match stored:
        case mtl.Solution():
            facts = [stored.objective, stored.rank, stored.n_iter, stored.converged]
            return [stored.predict(X), stored.parts, facts, observe(list(stored.path), X, Y)]
        case mtl.Path():
            return [stored.weights, stored.strengths, observe(list(stored.solutions), X, Y)]
        case mtl.CrossValidation():
            return [stored.scores, stored.mean, stored.best_index, observe(stored.solution, X, Y)]
        case mtl.Regularizer():
            shrunk = stored.prox(weight(0), 0.5)
            return [shrunk, stored(shrunk), (2 * stored)(shrunk)]
        case losses.Loss():
            y = Y.argmax(1) if stored.multiclass else (Y > 0).double()
            fit = mtl.solve(X, y, mtl.L21(0.1), loss=stored, tol=1e-9)
            return [
                mtl.MultiTaskLoss(stored)(fit.predict(X), y).detach() + mtl.L21(0.1)(fit.weight)
            ]
        case solvers.Method():
            return [stored == type(stored)(), stored.check_every]
        case dict():
            resumed = copy.deepcopy(stored)
            train(resumed, X, Y, 3)
            return [stored["model"](X).detach(), resumed["model"](X).detach()]
        case MultiTaskRegressor() | MultiTaskClassifier():
            again = copy.deepcopy(stored).set_params(tol=1e-12)
            again.fit(X.numpy(), stored.predict(X.numpy()))
            scores = getattr(stored, "predict_proba", stored.predict)(X.numpy())
            return [scores, stored.coef_, again.coef_.shape]
        case metrics.NMSE() | metrics.AMSE() | metrics.AUROC():
            more = copy.deepcopy(stored)
            more.update(X[:, 3:], (Y > 0).double())
            return [stored.compute(), more.compute()]
        case datasets.TaskData():
            return [stored.X, stored.y, stored.weight]
        case lightning.MultiTaskModule():
            return {name: z.detach() for name, z in stored(runs.rows()[0]).items()}
        case lightning.ExactRefit() | lightning.StructureMonitor():
            return []
        case torch.nn.Sequential():
            return [stored(X).detach()]
        case list():
            return [observe(each, X, Y) for each in stored]
    return [each for each in stored if each is not None]


def load(path):
    return pickle.loads(path.read_bytes())


def test_this_version_has_its_pickles():
    assert {path.stem for path in FILES if path.parent.name == mtl.__version__} == set(MAKERS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_pickle_opens_and_behaves_as_it_did(path):
    stored = load(path)
    found = observe(stored["objects"], *stored["data"])
    torch.testing.assert_close(found, stored["observed"], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("release", sorted({path.parent.name for path in FILES}))
def test_a_stored_solution_starts_a_solve(release):
    stored = load(FOLDER / release / "solutions.pickle")
    for fit in (stored["objects"][0], stored["objects"][2]):
        resumed = mtl.solve(*stored["data"], fit.regularizer, init=fit, tol=1e-10)
        assert resumed.history[0].objective == pytest.approx(fit.objective)
        assert -1e-9 <= fit.objective - resumed.objective <= fit.gap + 1e-12


@pytest.mark.parametrize("release", sorted({path.parent.name for path in FILES}))
def test_a_stored_module_trains_with_its_stored_callbacks(release, tmp_path):
    *_, module, refit, monitor = load(FOLDER / release / "integrations.pickle")["objects"]
    loader = torch.utils.data.DataLoader([runs.rows()], batch_size=None)
    runs.trainer(tmp_path, callbacks=[refit, monitor]).fit(module, loader)
    assert refit.solution.converged
    torch.testing.assert_close(module.head.weight.detach(), refit.solution.weight)


if __name__ == "__main__":
    torch.manual_seed(0)
    for name, make in MAKERS.items():
        if (path := FOLDER / mtl.__version__ / f"{name}.pickle").exists():
            continue
        objects = make(*data())
        observed = observe(copy.deepcopy(objects), *data())
        with path.open("xb") as file:
            pickle.dump({"objects": objects, "data": data(), "observed": observed}, file, 4)
