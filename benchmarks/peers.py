"""How each peer is called. This file runs in the peers' environments, where torch is absent.

A peer takes the job, X and Y, and returns the call to time, which gives a weight like ours.
The squared loss is ‖XWᵀ − Y‖² / 2n, without a bias.
"""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

THREADS = 2
MANY = 10**6
VERSIONS = ("this_version", "last_release")
Job = dict[str, Any]
Call = Callable[[], Any]


def by_columns(X: Any) -> Any:
    return sparse.csc_matrix(X) if sparse.issparse(X) else np.asfortranarray(X)


def _estimator(kind: type, job: Job, X: Any, Y: np.ndarray, **options: Any) -> Call:
    X, Y = by_columns(X), by_columns(Y)
    options |= {"alpha": job["strength"], "tol": job["tol"], "fit_intercept": False}
    return lambda: kind(**options).fit(X, Y).coef_


def scikit_learn(job: Job, X: Any, Y: np.ndarray) -> Call:
    from sklearn.linear_model import MultiTaskLasso

    return _estimator(MultiTaskLasso, job, X, Y, max_iter=MANY, copy_X=False)


def celer(job: Job, X: Any, Y: np.ndarray) -> Call:
    from celer import MultiTaskLasso

    return _estimator(MultiTaskLasso, job, X, Y, max_iter=1000)


def skglm(job: Job, X: Any, Y: np.ndarray) -> Call:
    from skglm import MultiTaskLasso

    return _estimator(MultiTaskLasso, job, X, Y, max_iter=1000)


def adelie(job: Job, X: Any, Y: np.ndarray) -> Call:
    import adelie

    X, Y, (n_rows, n_tasks) = by_columns(X), np.ascontiguousarray(Y), Y.shape

    def call() -> np.ndarray:
        # adelie averages its loss over the tasks too.
        state = adelie.grpnet(
            X,
            adelie.glm.multigaussian(Y),
            penalty=np.ones(X.shape[1]),
            lmda_path=np.array([job["strength"] / n_tasks]),
            intercept=False,
            tol=job["tol"] ** 2,
            max_iters=MANY,
            early_exit=False,
            progress_bar=False,
            n_threads=THREADS if n_rows * X.shape[1] > 10**6 else 1,
        )
        return state.betas[-1].toarray().reshape(-1, n_tasks).T

    return call


def spams(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    import spams

    X, Y, start = by_columns(X), by_columns(Y), np.zeros((X.shape[1], Y.shape[1]), order="F")
    options = {
        "loss": "square",
        "regul": {"L1Inf": "l1linf", "Trace": "trace-norm"}[job["norm"]],
        "lambda1": job["strength"] * len(X),
        "compute_gram": len(X) > X.shape[1],
        "tol": job["tol"],
        "it0": 10,
        "max_it": MANY,
        "numThreads": THREADS,
    }
    return lambda: spams.fistaFlat(Y, X, start, False, **options).T


def spams_prox(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    """X is the weight."""
    import spams

    W = by_columns(X.T)
    options = {"regul": "l1linf", "lambda1": job["strength"], "numThreads": THREADS}
    return lambda: spams.proximalFlat(W, False, **options).T


def scikit_learn_path(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    from sklearn.linear_model import lasso_path

    X, Y = by_columns(X), by_columns(Y)
    options = {"alphas": job["strengths"], "tol": job["tol"], "max_iter": MANY, "copy_X": False}
    return lambda: lasso_path(X, Y, **options)[1].transpose(2, 0, 1)


def scikit_learn_cv(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    from sklearn.linear_model import MultiTaskLassoCV
    from sklearn.model_selection import PredefinedSplit

    X, Y, folds = by_columns(X), by_columns(Y), PredefinedSplit(np.arange(len(X)) % 5)
    options = {"alphas": job["strengths"], "tol": job["tol"], "max_iter": MANY, "n_jobs": THREADS}
    return lambda: MultiTaskLassoCV(cv=folds, fit_intercept=False, **options).fit(X, Y).coef_


def version(job: Job) -> Call:
    """The torchmtl that the worker has imported. The call gives `converged` and `n_iter`."""
    import torchmtl

    stored = Path(job["folder"], "call.pickle").read_bytes()
    function, X, y, regularizer, options = pickle.loads(stored)
    # A fresh process pays once for its threads and for torch's lazy imports.
    torchmtl.solve(np.eye(300), np.eye(300)[:, :3], torchmtl.L21(1e-3))

    def call() -> tuple[int, int]:
        fit = getattr(torchmtl, function)(X, y, regularizer, **options)
        fit = fit.solutions[-1] if function == "path" else getattr(fit, "solution", fit)
        return fit.converged, fit.n_iter

    return call


def _heads(job: Job, X: np.ndarray, Y: np.ndarray, **options: Any) -> Call:
    """The call gives the weight, with the bias as a last column. Each label is a fit of its own."""
    from sklearn.linear_model import LogisticRegression

    options |= {"C": 1 / (job["strength"] * len(X)), "tol": 0, "max_iter": job["effort"]}

    def call() -> np.ndarray:
        columns = [Y] if Y.ndim == 1 else Y.T
        fits = [LogisticRegression(**options, random_state=0).fit(X, y) for y in columns]
        return np.vstack([np.column_stack([fit.coef_, fit.intercept_]) for fit in fits])

    return call


def scikit_lbfgs(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    return _heads(job, X, Y, solver="lbfgs")


def scikit_saga(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    return _heads(job, X, Y, solver="saga", l1_ratio=1.0)


def adelie_multinomial(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    import adelie

    n_classes = Y.max() + 1
    X, targets = by_columns(X), np.eye(n_classes, dtype=X.dtype)[Y]

    def call() -> np.ndarray:
        # adelie averages its loss over the classes too.
        state = adelie.grpnet(
            X,
            adelie.glm.multinomial(targets),
            penalty=np.ones(X.shape[1], X.dtype),
            lmda_path=np.array([job["strength"] / n_classes], X.dtype),
            tol=1e-3 / job["effort"] ** 3,
            newton_tol=1e-5,  # It cannot reach its default in float32.
            irls_tol=1e-3 / job["effort"] ** 3,
            early_exit=False,
            progress_bar=False,
            n_threads=THREADS,
        )
        weight = state.betas[-1].toarray().reshape(-1, n_classes).T
        return np.column_stack([weight, state.intercepts[-1]])

    return call


def _cvxpy(job: Job, X: np.ndarray, Y: np.ndarray, solver: str, **limits: float) -> Call:
    """Y holds y and each row's task if the job says so. The call gives CVXPY's own objective."""
    from tests.solvers.oracle import Oracle
    from torchmtl import Regularizer
    from torchmtl._storable import from_config

    y, task = Y.T if job["long"] else (Y, None)
    regularizer = from_config(job["regularizer"], Regularizer)
    return lambda: Oracle(X, y, regularizer, task=task, loss=job["loss"]).optimum(solver, **limits)


def clarabel(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    limits = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], job["tol"])
    return _cvxpy(job, X, Y, "CLARABEL", max_threads=THREADS, **limits)


def scs(job: Job, X: np.ndarray, Y: np.ndarray) -> Call:
    return _cvxpy(job, X, Y, "SCS", eps=job["tol"])
