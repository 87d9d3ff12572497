"""Pictures of a fit, on matplotlib. Each function draws on `ax` or a new one, and returns it."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchmtl._extras import require_extra

require_extra("matplotlib", "plot", "torchmtl.plot")

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchmtl._plot_text import PLAIN, legend, log_axis, name_positions, shortened
from torchmtl.nn import MultiTaskLinear
from torchmtl.regularizers import ask
from torchmtl.selection import CrossValidation, Path
from torchmtl.solvers import Solution

__all__ = ["convergence", "cross_validation", "path", "sharing", "weights"]

_MOST_NAMED_CURVES = 10
# Beyond this many columns a single one is too thin to see and to name.
_MOST_COLUMNS = 100
# The colours of `sharing` span at least this much, so that no sharing looks like none.
_FAINTEST = 0.2
# A new figure grows by this many inches for each row and column, up to the largest size.
_INCHES_EACH, _LARGEST = 0.15, (14.0, 10.0)


def weights(
    fit: Solution | MultiTaskLinear | Tensor, *, selected_only: bool = False, ax: Axes | None = None
) -> Axes:
    """The weight as a map of tasks by features, with its parts below it. Exact zeros are blank.

    Args:
        fit: A solution, a head, or a weight `(n_tasks, n_features)`.
        selected_only: Whether to leave out the features that nothing uses. Among more than 100
            features they are always left out.
        ax: Where to draw.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> mtl.plot.weights(mtl.solve(torch.eye(3), torch.eye(3), mtl.L21(0.1))).get_xlabel()
        'feature'
    """
    matrices, rows, columns = _read_weights(fit)
    image = torch.cat([matrix.detach().cpu().double() for matrix in matrices.values()])
    label = "feature"
    if (selected_only or len(columns) > _MOST_COLUMNS) and image.any() and not image.any(0).all():
        used = image.any(0).nonzero()[:, 0].tolist()
        label = f"feature (the {len(used):,} in use, of {len(columns):,})"
        image, columns = image[:, used], [columns[feature] for feature in used]

    ax = _axes(ax, cells=(image.shape[1], len(image)))
    limit = float(image.nan_to_num(0, 0, 0).abs().max()) or 1.0
    # With more cells than pixels, sampling would drop the few in use. A full map it keeps vivid.
    scattered = max(image.shape) > 400 and 2 * image.count_nonzero() < image.numel()
    style = {"cmap": "coolwarm", "interpolation": "antialiased" if scattered else "nearest"}
    _draw_map(ax, image.masked_fill(image == 0, math.nan), limit, "weight", **style)
    ax.set(xlabel=label, ylabel="task")
    name_positions(ax.xaxis, columns, rotation=90)
    name_positions(ax.yaxis, rows, repeats=len(matrices))
    if len(matrices) > 1:
        side = {"transform": ax.get_yaxis_transform(), "rotation": 270, "va": "center", **PLAIN}
        for start, name in zip(range(0, len(image), len(rows)), matrices, strict=True):
            ax.axhline(start - 0.5, color="black", linewidth=1)
            ax.text(1.01, start + (len(rows) - 1) / 2, shortened(name, 12), size="small", **side)
    return ax


def sharing(
    fit: Solution,
    *,
    show: Literal["similarity", "borrowing"] = "similarity",
    ax: Axes | None = None,
) -> Axes:
    """A map of tasks by tasks under `LearnedSharing`, below the share of each kind of sharing.

    Args:
        fit: A solution under `LearnedSharing()`.
        show: The matrix of `fit.sharing` to draw. Related tasks are put next to each other.
        ax: Where to draw.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X = torch.randn(30, 4, generator=torch.Generator().manual_seed(0))
        >>> mtl.plot.sharing(mtl.solve(X, X[:, [0, 1, 0]], mtl.LearnedSharing())).get_ylabel()
        'task'
    """
    if not isinstance(fit, Solution) or (found := fit.sharing) is None:
        raise ValueError("fit has learnt no sharing; give a solution under LearnedSharing().")
    if show not in ("similarity", "borrowing"):
        raise ValueError(f"show is {show!r}; give 'similarity' or 'borrowing'.")
    image, similar = getattr(found, show).cpu().double(), found.similarity.cpu().double()
    # Related tasks lie at nearby angles in the plane of the two leading eigenvectors.
    plane = torch.linalg.eigh(similar)[1][:, -2:]
    order = plane[:, -1].atan2(plane[:, 0]).argsort(stable=True)
    names = [found.names[task] for task in order.tolist()]

    ax = _axes(ax, cells=(len(image) + 20, len(image) + 16))
    # A few pairs of near copies must not wash out the rest.
    high = image.abs().flatten().kthvalue(math.ceil(0.99 * image.numel())).values
    _draw_map(ax, image[order][:, order], max(float(high), _FAINTEST), show, cmap="RdBu_r")
    shares = "   ".join(f"{kind} {share:.0%}" for kind, share in found.shares.items())
    ax.set(xlabel="borrows from" if show == "borrowing" else "task", ylabel="task")
    ax.set_title(shares, size="medium", **PLAIN)
    name_positions(ax.xaxis, names, rotation=90)
    name_positions(ax.yaxis, names)
    return ax


def path(result: Path, *, ax: Axes | None = None) -> Axes:
    """Each feature's size `‖W[:, j]‖₂` along a path. The ten that enter first are named.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> result = mtl.path(torch.eye(3), torch.eye(3), mtl.L21(1.0), n_strengths=5)
        >>> len(mtl.plot.path(result).lines)
        3
    """
    sizes = torch.stack([fit.weight.norm(dim=0) for fit in result.solutions]).cpu()
    names = result.solutions[0].feature_names or range(sizes.shape[1])
    order = sizes.sum(0).argsort(descending=True, stable=True)
    order = order[(sizes > 0).sum(0)[order].argsort(descending=True, stable=True)]
    drawn = order[: int(sizes.any(0).sum())].tolist()
    named, others = drawn[:_MOST_NAMED_CURVES], drawn[_MOST_NAMED_CURVES:]

    ax = _axes(ax)
    x = _grid_axis(ax, result)
    if others:
        ax.plot(x, sizes[:, others].numpy(), color="0.8", linewidth=0.6)
    if named:
        curves = ax.plot(x, sizes[:, named].numpy())
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        legend(ax, curves, [shortened(names[j]) for j in named], title="feature", **beside)
    ax.set_ylabel("norm of the feature's weights")
    return ax


def cross_validation(result: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """The mean held-out score with a band of one standard error, and the chosen regularizer.

    Examples:
        >>> import torchmtl as mtl
        >>> data = mtl.datasets.make_joint_sparse(n_tasks=3, n_rows=40, n_features=20)
        >>> tuned = mtl.cross_validate(data.X, data.y, mtl.L21(1.0), task=data.task, n_strengths=8)
        >>> mtl.plot.cross_validation(tuned).get_ylabel()
        'held-out loss'
    """
    ax = _axes(ax)
    x, mean, error = _grid_axis(ax, result), result.mean.numpy(), result.standard_error.numpy()
    (curve,) = ax.plot(x, mean, marker=".")
    band = ax.fill_between(x, mean - error, mean + error, color=curve.get_color(), alpha=0.2)
    chosen = ax.axvline(x[result.best_index], color="black", linestyle=":")
    labels = ["mean over the folds", "one standard error", f"chosen: {shortened(result.best, 40)}"]
    legend(ax, [curve, band, chosen], labels)
    ax.set_ylabel(result.score_name, **PLAIN)
    return ax


def convergence(
    fits: Solution | Iterable[Solution] | Mapping[Any, Solution],
    *,
    x: Literal["iteration", "seconds"] = "iteration",
    y: Literal["gap", "objective"] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The histories of some solves.

    Args:
        fits: One solution or several, named by their methods or by the keys of a dict.
        x: What to count along the bottom.
        y: The duality gap, on a log scale, or the objective. By default the gap, if all have one.
        ax: Where to draw.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> X = torch.randn(20, 5, generator=torch.Generator().manual_seed(0))
        >>> fits = [mtl.solve(X, X[:, :2], mtl.L21(0.1), method=name) for name in ("ista", "fista")]
        >>> mtl.plot.convergence(fits).get_ylabel()
        'duality gap'
    """
    if isinstance(fits, Mapping):
        named = list(fits.items())
    else:
        named = [(fit.method, fit) for fit in ([fits] if isinstance(fits, Solution) else fits)]
    without_gap = [name for name, fit in named if fit.gap is None]
    y = y or ("objective" if without_gap else "gap")
    if x not in ("iteration", "seconds") or y not in ("gap", "objective"):
        raise ValueError(
            f"x is {x!r} and y is {y!r}; give 'iteration' or 'seconds', and 'gap' or 'objective'."
        )
    if y == "gap" and without_gap:
        raise ValueError(f"The solve {without_gap[0]!r} has no gap; give y='objective'.")

    ax = _axes(ax)
    curves = []
    for _, fit in named:
        points = ([getattr(record, field) for record in fit.history] for field in (x, y))
        curves += ax.plot(*points, marker="." if len(fit.history) < 30 else "")
    if y == "gap" and any(record.gap for _, fit in named for record in fit.history):
        ax.set_yscale("log")
    if x == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=x, ylabel="duality gap" if y == "gap" else "objective")
    legend(ax, curves, [shortened(name, 40) for name, _ in named])
    return ax


def _axes(ax: Axes | None, cells: tuple[int, int] = (0, 0)) -> Axes:
    """The given axes, or those of a new figure with room for so many columns and rows."""
    if ax is not None:
        return ax
    sides = zip(plt.rcParams["figure.figsize"], cells, _LARGEST, strict=True)
    size = [max(usual, min(2.5 + _INCHES_EACH * count, most)) for usual, count, most in sides]
    return plt.subplots(figsize=size, layout="constrained")[1]


def _draw_map(ax: Axes, image: Tensor, limit: float, label: str, **style: Any) -> None:
    shown = ax.imshow(image.numpy(), vmin=-limit, vmax=limit, aspect="auto", **style)
    ax.figure.colorbar(shown, ax=ax, label=label)


def _read_weights(fit: Any) -> tuple[dict[str, Tensor], Sequence[Hashable], Sequence[Hashable]]:
    """The matrices to draw by name, and the names of their rows and columns."""
    if not isinstance(fit, Solution | MultiTaskLinear | Tensor):
        raise TypeError(f"fit is a {type(fit).__name__}; give a Solution, a head or a weight.")
    weight, parts = (fit, {}) if isinstance(fit, Tensor) else (fit.weight, dict(fit.parts))
    if weight.ndim != 2:
        raise ValueError(f"fit has the shape {tuple(weight.shape)}; give (n_tasks, n_features).")
    tasks: Iterable[tuple[Hashable, int]] = ((row, 1) for row in range(len(weight)))
    if isinstance(fit, Solution):
        tasks = zip(fit.task_names or range(len(fit.widths)), fit.widths, strict=True)
    elif isinstance(fit, MultiTaskLinear) and isinstance(fit.tasks, dict):
        tasks = fit.tasks.items()
    rows = [name if size == 1 else f"{name}[{k}]" for name, size in tasks for k in range(size)]
    columns = getattr(fit, "feature_names", None) or range(weight.shape[1])
    return {"the sum": weight, **parts}, rows, columns


def _grid_axis(ax: Axes, result: Path | CrossValidation) -> Sequence[float]:
    """Label the x axis, and say where each regularizer of the grid lies on it."""
    strengths, regularizers = result.strengths, result.regularizers
    if strengths is None:
        name_positions(ax.xaxis, regularizers, rotation=90)
        return range(len(regularizers))
    if strengths[0] == 0:  # Only a limit's grid starts there.
        ax.set_xlabel(ask.limits(regularizers[0])[0].of)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xlabel("radius" if hasattr(regularizers[0], "radius") else "strength")
        log_axis(ax, strengths)
    return strengths
