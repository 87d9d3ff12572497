"""Every choice of a method, a precision, a Hessian or a working set, with its thresholds.

The functions here only decide. `Problem.record` enters a decision in `fit.plan`: the method that
acts on it calls that, but `large_means`, which three methods ask, records its own.

Costs are counted in multiplications, and a fixed overhead is stated as the multiplications that
take as long. A score is one entry of XWᵀ + b.

`method="auto"` decides in this order, and the sections below follow it.

1. A regularizer that is not convex goes to the first of `NON_CONVEX_METHODS` that can solve it.
2. A large classification gets quasi-Newton steps on blocks of rows: `suits_blocks`. They run in the
   dtype of X, use step 5, and skip steps 3 and 4. If they stall, step 6 takes over.
3. Tall least squares is solved on a few rows with the same Gram matrix: `compresses_rows`.
4. A float32 X is solved in float32 first: `starts_in_float32`.
5. A wide problem whose penalty zeroes whole features is solved on a growing set of them:
   `uses_working_set`.
6. On each set, `choose_hessian` gives the cheapest form of the Hessian, and `choose_inner` picks
   Newton's method with it, Newton's method without it, or Douglas–Rachford splitting.

The last sections are for tuning, for the methods that are not convex, and for gradients.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchmtl._numerics import precise_dtype
from torchmtl.prox import Amount
from torchmtl.regularizers import ask
from torchmtl.solvers._curvature import Curvature, least_squares_outputs
from torchmtl.solvers._objective import DataTerm, Iterate
from torchmtl.solvers._problem import Problem

# ---- The device


class Device(NamedTuple):
    """What an iteration costs beyond its products with X.

    Attributes:
        launches: Whether time goes to launching kernels and reading back, and not to arithmetic.
        overhead: The fixed cost of one first-order iteration.
        per_score: The cost of the loss and its derivative at one score.
    """

    launches: bool
    overhead: float
    per_score: float


# An iteration is about 60 calls. A core does some 10⁵ multiplications in the time of one call, and
# an accelerator some 10⁷ in the time of one launch.
CPU = Device(launches=False, overhead=5e6, per_score=300)
ACCELERATOR = Device(launches=True, overhead=5e8, per_score=300)


def device_of(term: DataTerm) -> Device:
    return CPU if term.task_weights.is_cpu else ACCELERATOR


def step_cost(term: DataTerm) -> float:
    """The cost of one first-order iteration."""
    device = device_of(term)
    return 4 * term.product_cost + device.per_score * term.n_scores + device.overhead


# ---- 1. A regularizer that is not convex

# Each method with its options. Those made for one kind of regularizer find better optima than
# proximal gradient steps do, and so come first.
NON_CONVEX_METHODS: dict[str, dict[str, Any]] = {
    "subset": {},  # MaxFeatures
    "foba": {"scaled": True},  # the same, where the subset search cannot
    "reduced_rank": {},  # MaxRank
    "alternating": {},  # penalties that a series of convex ones approaches, such as MCP
    "sparsa": {"window": 1},  # any with a prox; a window of 1 makes the objective fall at each step
    "smoothed_sparsa": {"window": 1},  # the same under a non-smooth loss
}


# ---- 2. Quasi-Newton steps on blocks of rows

# Blocks pay once rows × outputs × (features + SCORE_COST) reaches this.
BLOCKS_FROM = 3e7
# In that cost, the loss of one score counts as this many features.
SCORE_COST = 100
# They pay this many times sooner at float32's tolerance, or where classes share one large Hessian.
SOONER = 10
# On a sparse X Newton's method is faster until it lacks the memory, from about this many scores.
SPARSE_BLOCKS_FROM = 2**22
# Newton's method builds about this many Hessians for a loss that is not quadratic.
HESSIANS = 4
# It holds about this many arrays of rows × outputs.
NEWTON_ARRAYS = 20
# Where the penalty has a null space, Newton's method is better if it costs at most so many passes.
PASSES_WITH_NULL_SPACE = 300
# It takes over once the passes have cost as much as it would, and not before this many.
FEWEST_PASSES = 150
# Up to this many dual variables, a certificate may hold them all to project them.
PROJECTED_DUALS = 2**23


def takes_row_blocks(term: DataTerm) -> bool:
    """Whether the loss is a smooth sum over so many shared rows that passes in blocks pay."""
    design, loss = term.design, term.summary
    if not (loss.smooth and design.shares_rows):
        return False
    if design.is_sparse:
        return term.n_scores >= SPARSE_BLOCKS_FROM
    sooner = SOONER if loss.multiclass or term.dataset.dtype == torch.float32 else 1
    return sooner * term.n_scores * (design.n_features + SCORE_COST) >= BLOCKS_FROM


def suits_blocks(problem: Problem, memory_limit: float) -> bool:
    """Whether the problem is large, has a dual bound, and has a task of classes or counts."""
    term = problem.term
    if not any(block.loss.least_at_infinity for block in term.summary.blocks):
        return False
    if term.design.is_sparse and _holds_all_scores(term, memory_limit):
        return False
    if problem.certifier.bound is None or not takes_row_blocks(term):
        return False
    price = newton_price(problem, memory_limit)
    is_cheap = price is not None and price <= PASSES_WITH_NULL_SPACE
    return not (problem.certifier.has_flat_directions and is_cheap)


def block_dtypes(problem: Problem) -> list[torch.dtype]:
    """The precisions of the passes, in turn: that of X, and the widest once that stalls."""
    return list(dict.fromkeys([problem.working_dtype, problem.term.task_weights.dtype]))


def projects_duals(term: DataTerm) -> bool:
    """Whether a certificate may hold all dual variables at once, to project them.

    Otherwise the method minimises along the penalty's null space, which takes more passes.
    """
    return term.n_scores <= PROJECTED_DUALS


def newton_price(problem: Problem, memory_limit: float) -> float | None:
    """The passes that cost as much as a solve by Newton's method; None if it lacks the memory."""
    term = problem.term
    hessian = choose_hessian(term, fixed=False)
    fits = _holds_all_scores(term, memory_limit) and hessian.memory <= memory_limit
    return HESSIANS * hessian.cost / step_cost(term) if fits else None


def passes_before_newton(problem: Problem, memory_limit: float) -> int | None:
    """The passes after which Newton's method takes over; None if it cannot."""
    price = newton_price(problem, memory_limit)
    return None if price is None else int(max(FEWEST_PASSES, price))


def _holds_all_scores(term: DataTerm, memory_limit: float) -> bool:
    return NEWTON_ARRAYS * term.task_weights.element_size() * term.n_scores <= memory_limit


# ---- 2. The quasi-Newton model

# The covariance is a full matrix while d² is at most this many times rows × outputs. Its
# decomposition then costs a few passes over the rows.
FULL_COVARIANCE = 1.5
# A pass with fewer outputs than this costs as much as with these.
FEWEST_COUNTED = 16
# Moments are estimated from so many rows for each feature and for each output, and at least these.
ROWS_FOR_A_FEATURE, ROWS_FOR_AN_OUTPUT, FEWEST_SAMPLED = 24, 100, 1024
# A softmax's Hessian couples its classes by their confusion Σ p·pᵀ. That matrix is decomposed for
# up to this many outputs, or as many as the features.
CONFUSED_OUTPUTS = 128
# To estimate it takes this many rows for each output.
ROWS_FOR_A_CLASS = 8
# The BFGS updates that are kept.
SECANTS = 8


class QuasiNewtonModel(NamedTuple):
    """The form of the model.

    Attributes:
        full_covariance: Whether the rows' covariance is a matrix, and not only its diagonal.
        confusion: Whether a softmax's Hessian has the confusion between its classes.
        covariance_share: The share of the rows from which the covariance is estimated.
        means_share: The same for the outputs' means and the confusion.
        secants: The BFGS updates that are kept.
    """

    full_covariance: bool
    confusion: bool
    covariance_share: float
    means_share: float
    secants: int


def choose_model(term: DataTerm, itemsize: int, memory_limit: float) -> QuasiNewtonModel:
    """An accelerator reads all rows unless a tenth would do, since a sample costs launches."""
    size, n_outputs = term.design.n_features, term.design.n_outputs
    rows, entries = term.n_scores / n_outputs, memory_limit / (6 * itemsize)
    launches, sparse = device_of(term).launches, term.design.is_sparse

    def share(wanted: int) -> float:
        # A sample of a sparse X would miss its rare features.
        found = max(wanted, FEWEST_SAMPLED) / rows
        return 1.0 if sparse or found > (0.1 if launches else LARGEST_SET) else found

    affordable = FULL_COVARIANCE * rows * max(n_outputs, FEWEST_COUNTED)
    confused = min(max(size, CONFUSED_OUTPUTS), rows / ROWS_FOR_A_CLASS)
    return QuasiNewtonModel(
        full_covariance=not sparse and size**2 <= min(affordable, entries),
        confusion=max(term.widths) > 2 and n_outputs <= confused,
        covariance_share=share(ROWS_FOR_A_FEATURE * size),
        means_share=share(ROWS_FOR_AN_OUTPUT * n_outputs),
        secants=int(max(1, min(SECANTS, entries / (n_outputs * (size + 1))))),
    )


# ---- 3. Compressing the rows of a least-squares problem

# A solve takes about this many products with X, where the Gram matrix costs d / 2 for each output.
PRODUCTS_IN_A_SOLVE = 8
# A product with fewer outputs than this is bound by memory, and costs as much as with these.
FEWEST_OUTPUTS = 20


def compresses_rows(term: DataTerm, memory_limit: float) -> bool:
    """Whether d + 2 rows with the same Gram matrix pay for it, over all the solves to come."""
    design, blocks = term.design, term.summary.blocks
    size, rows = design.n_features, term.n_scores / design.n_outputs
    worth = PRODUCTS_IN_A_SOLVE * term.n_solves * max(design.n_outputs, FEWEST_OUTPUTS)
    return (
        design.shares_rows
        and len(blocks) == 1
        and blocks[0].loss.of_residual_norm
        and design.n_grams(term.loss.weights) == 1
        and rows >= max(3 * size, 500)
        and rows * size * size / 2 <= worth * term.product_cost / design.n_outputs
        and MATRIX_COPIES * term.task_weights.element_size() * size**2 <= memory_limit
    )


# ---- 4. Precision

# Below this cost of the scores, time goes to calls, which float32 does not shorten.
FLOAT32_FROM = 2e6
# Float32 resolves a gap down to this share of the loss at W = 0.
FLOAT32_GAP = 1e-5
# Float32 holds the square of a loss that is within this factor of 1.
FLOAT32_LOSS = 1e12
# Float32 serves Hessian products where the features' mean squares are within this factor of 1.
FLOAT32_SQUARES = 1e20
# The features' squared means may then be this many times their variances.
FLOAT32_MEANS = 1e2


def starts_in_float32(problem: Problem, start: Iterate) -> bool:
    """Whether to iterate in the dtype of X first, where that is narrower than the certificate's."""
    term = problem.term
    return (
        problem.working_dtype != term.task_weights.dtype
        and term.product_cost >= FLOAT32_FROM
        and 1 / FLOAT32_LOSS < term.null_fit.scale < FLOAT32_LOSS
        and (problem.certify(start).gap or 0) > term.null_fit.threshold(FLOAT32_GAP)
    )


def product_dtype(term: DataTerm) -> torch.dtype:
    """The dtype of Hessian products. The next Newton step corrects their errors, at any `tol`."""
    design, most = term.design, FLOAT32_SQUARES
    squares = term.squares / term.output_weights.mean()
    fits = (squares < most) & ((squares > 1 / most) | (squares == 0))
    if design.center is not None:
        fits &= design.scaled(design.center).square() <= FLOAT32_MEANS * squares
    return torch.float32 if fits.all() and 1 / most < term.null_fit.scale < most else squares.dtype


def gradient_dtype(term: DataTerm, threshold: float) -> torch.dtype:
    """The first dtype of L-BFGS under `MaxRank` or `MaxFeatures`. Least squares takes float64."""
    serves = threshold >= FLOAT32_GAP * term.null_fit.scale and not term.loss.quadratic
    return term.dataset.dtype if serves else term.task_weights.dtype


# ---- 5. The working set

# Up to this many features, one solve on all is faster than several on some. Quasi-Newton steps
# build no Hessian for each output, and so gain less from a set.
WORKING_SET_FROM, WORKING_SET_IN_BLOCKS_FROM = 320, 512
# The size of the first set, and the least of any.
FIRST_SET = 100
# The next set has room for this many times the features in use, and for more if they fill this one.
GROWTH, FAST_GROWTH = 2.0, 4.0
# Features whose KKT condition is this near to being violated fill the room that violators leave.
NEAR_ENTERING = 0.8
# Above this share of all features, gathering a set costs more than it saves.
LARGEST_SET = 0.7


def uses_working_set(problem: Problem) -> bool:
    # Where launches outweigh a pass over all features, a set only adds launches and iterations.
    device = device_of(problem.term)
    if problem.in_blocks and device.launches and problem.term.product_cost < 4 * device.overhead:
        return False
    fewest = WORKING_SET_IN_BLOCKS_FROM if problem.in_blocks else WORKING_SET_FROM
    is_wide = problem.term.design.n_features > fewest
    return is_wide and problem.penalty.feature_scores(problem.term.zeros()) is not None


def working_set_size(
    last: int, n_sets: int, n_features: int, n_used: int, n_near: int, n_missed: int
) -> int | None:
    """The next set's size, from the features in use, near to entering, and violating outside it.

    None stands for all features.
    """
    room = max(last, int((FAST_GROWTH if n_used > 0.9 * last else GROWTH) * n_used))
    size = max(min(room, n_near), FIRST_SET, n_used + min(n_missed, 10))
    # From the twelfth set on each is larger, so that the sets cannot cycle.
    size = size if n_sets < 12 else max(size, int(1.2 * last))
    return size if size <= LARGEST_SET * n_features else None


# ---- 6. The Hessian on a working set

# A matrix is held beside its shifted copy, its factor and its inverse.
MATRIX_COPIES = 5
# A solve with fewer right-hand sides than this is bound by memory, and costs as much as with these.
FEWEST_SIDES = 8
# A Gram matrix is more accurate than a kernel matrix, so it is kept up to this cost of factorising.
KERNEL_FROM = 2e7


class Hessian(NamedTuple):
    """A form of the Hessian.

    Attributes:
        form: `"gram"` is features × features for each output, `"kernel"` rows × rows for each
            output, `"coupled"` one matrix over all outputs and features, `"diagonal"` none.
        cost: That of building and factorising it.
        memory: Its bytes.
        solves_per_factor: The number of solves with it that cost as much as factorising it again.
    """

    form: Literal["gram", "kernel", "coupled", "diagonal"]
    cost: float
    memory: float
    solves_per_factor: float

    @property
    def matrices(self) -> str:
        return {
            "gram": "Gram matrices",
            "kernel": "kernel matrices",
            "coupled": "one Hessian of all classes",
            "diagonal": "a diagonal bound",
        }[self.form]


DIAGONAL = Hessian("diagonal", 0, 0, 0)


def choose_hessian(term: DataTerm, fixed: bool, coupled: bool = True) -> Hessian:
    """The cheapest form. With `fixed` its weights are the labels' own, as under the squared loss.

    Without `coupled`, the classes of a task are taken one by one.
    """
    design, weights = term.design, term.summary.weights
    size, length = design.n_features, design.length
    count = design.n_grams(term.loss.weights) if fixed else design.n_outputs
    is_coupled = term.summary.multiclass and coupled and not fixed
    if not (fixed or is_coupled) and (alike := least_squares_outputs(term)) is not None:
        count -= int(alike.sum()) - 1
    rows = term.n_scores * count / design.n_outputs
    sides = max(design.n_outputs / count, FEWEST_SIDES)
    each = weights.element_size() * MATRIX_COPIES

    if is_coupled:
        whole = size * design.n_outputs
        cost = rows * size * size * max(term.widths) / 2 + whole**3
        return Hessian("coupled", cost, each * whole**2, whole / (3 * FEWEST_SIDES))
    if _suits_kernel(term, count):
        designs = design.n_grams(weights[:1])
        cost = designs * length * length * size + count * length**3
        memory = each * (count * length**2 + 0.6 * designs * length * size)
        return Hessian("kernel", cost, memory, length / (2 * sides))
    missing = term.n_features_without_gram() if fixed else size
    cost = rows * missing * (size - missing / 2) + count * size**3
    return Hessian("gram", cost, each * count * size**2, size / (3 * sides))


def choose_mean_hessian(term: DataTerm, memory_limit: float) -> Hessian:
    """The cheapest form that fits, for one matrix that stands for all outputs' Hessians."""
    design, each = term.design, term.task_weights.element_size() * MATRIX_COPIES
    size, length, count = design.n_features, design.length, design.n_grams(term.summary.weights[:1])
    memory = each * length * (length + 0.6 * size)
    if count == 1 and _suits_kernel(term, 1) and memory <= memory_limit:
        return Hessian("kernel", length**2 * (size + length), memory, 0)
    cost = term.n_scores * count / design.n_outputs * size**2 / 2 + size**3
    memory = each * (count + 1) / 2 * size**2
    return Hessian("gram", cost, memory, 0) if memory <= memory_limit else DIAGONAL


def _suits_kernel(term: DataTerm, count: int) -> bool:
    design, size = term.design, term.design.n_features
    is_wide = design.tiles_are_outputs and design.length < 0.7 * size
    return is_wide and not term.ranks.distributed and count * size**3 > KERNEL_FROM


# A Gram matrix loses the columns' spreads to rounding where their means are this many times larger.
LARGE_MEAN = 30.0
# The means are judged on this many rows of each rank.
MEAN_ROWS = 32


def large_means(problem: Problem) -> Tensor | None:
    """The columns' means, if the Hessian must keep them as a separate term of rank one.

    A bias makes that needless. One large mean is only a matter of scale, so it takes two.
    """
    design, total = problem.term.design, problem.term.ranks.sum
    if design.center is not None:
        return None
    rows = design.matrix.rows(slice(0, MEAN_ROWS)).to(precise_dtype(design.outputs.device))
    sums, squares = total(rows.sum(0)), total(rows.square().sum(0))
    count = problem.term.total(len(rows))
    if count < 4 or (sums.square() > squares * (count * (1 - LARGE_MEAN**-2))).sum() < 2:
        return None
    problem.record("large means split off", f"they exceed {LARGE_MEAN:.0f} times the spreads")
    return sums / count


# ---- 6. The method on a working set

# Hessians are factorised at once if all of them cost less than this many first-order iterations.
CHEAP_HESSIANS = 25
# A quadratic loss's one Hessian may cost this many, since it is exact and serves further solves.
CHEAP_FIXED_HESSIAN = 80
# An iteration of a Hessian-free Newton step costs this share of a first-order iteration.
PRODUCT_SHARE = 0.4
# A smooth loss is treated as non-smooth if it is linear on this share of a task's labels at W = 0.
MOSTLY_LINEAR = 0.95
# With this many rows for each feature, the other labels still give a Hessian.
TALL = 30
# Newton's method handles the calibrated loss for at most this many outer iterations.
CALIBRATED_ROUNDS = 20
# That loss is not smooth at an exact fit, so each task must keep this share of its loss at W = 0.
NEAR_EXACT_FIT = 1e-3
# Douglas–Rachford gives each label its own step size if that Hessian costs so many iterations.
LABEL_STEPS_UP_TO = 300

InnerMethod = Literal["newton", "hessian_free", "splitting"]


def choose_inner(
    term: DataTerm, hessian: Hessian, memory_limit: float, smooth: bool, spent: float
) -> tuple[InnerMethod, str]:
    """The method, and why. Hessian-free steps run until they have cost as much as the Hessians."""
    if not smooth:
        return "splitting", "the loss is not smooth, or linear almost everywhere"
    count, cheap = (1, CHEAP_FIXED_HESSIAN) if term.loss.quadratic else (HESSIANS, CHEAP_HESSIANS)
    price, step = count * hessian.cost, step_cost(term)
    reason = (
        f"{hessian.form} Hessians cost {price / step:.1f} first-order iterations and "
        f"{hessian.memory / 2**20:.1f} MiB, and {spent / step:.0f} such iterations have been taken"
    )
    if price <= max(cheap * step, spent) and hessian.memory <= memory_limit:
        return "newton", reason
    return "hessian_free" if term.loss.smooth else "splitting", reason


def hessian_free_cost(term: DataTerm) -> float:
    """The cost of one iteration within a Hessian-free Newton step."""
    return PRODUCT_SHARE * step_cost(term)


def hessian_free_iterations(term: DataTerm, hessian: Hessian, memory_limit: float) -> int | None:
    """For a quadratic loss, whose one model is the whole problem: when the Hessian takes over."""
    if not term.loss.quadratic or hessian.memory > memory_limit:
        return None
    return math.ceil(hessian.cost / hessian_free_cost(term))


# Least squares under L21 gets Newton's method on the column norms, up to this many features in use.
MOST_COLUMNS = 200
# With more than this many, ADMM costs less if many more are about to enter.
FEW_COLUMNS = 100
# At W = 0, many are about to enter where λ_max / λ exceeds this.
LOW_STRENGTH = 30
# The most features that enter in one of those Newton steps.
ENTERING = 48
# After this many outer iterations the gap that is left is rounding, and ADMM takes over.
COLUMN_ROUNDS = 3


def column_problem(problem: Problem, curvature: Curvature) -> tuple[Tensor, Amount, Amount] | None:
    """The Gram matrix, λ and μ, for least squares under Σ λ_j·‖w_j‖ + (μ/2)·‖W‖² alone.

    None for another penalty, or unless all tasks share one Gram matrix.
    """
    first, *others = problem.penalty.terms
    if others or curvature.shared is None or problem.certifier.null_space.blocks:
        return None
    norms = ask.column_norms(first)
    return None if norms is None else (curvature.shared, *norms)


def starts_on_columns(n_used: int, violations: Tensor) -> bool:
    """Whether Newton's method on the column norms pays. A violation is a gradient over its λ_j."""
    if n_used:
        return n_used <= MOST_COLUMNS
    return len(violations) <= FEW_COLUMNS or bool(violations.amax() <= LOW_STRENGTH)


def stays_on_columns(n_used: int, n_wanted: int) -> bool:
    """Whether Newton on the column norms still pays. `n_wanted` are in use or would enter."""
    most = min(max(n_used + ENTERING, FEW_COLUMNS), MOST_COLUMNS)
    return n_used <= ENTERING / 2 or n_wanted <= most


def defers_certificates(problem: Problem) -> bool:
    """Whether to go by the objective while that falls, since a certificate costs several Hessians.

    It does where the dual point has to be projected off the penalty's null space in a new metric.
    """
    return problem.certifier.has_flat_directions and not problem.term.loss.quadratic


def starts_smooth(term: DataTerm) -> bool:
    """Whether to begin with Newton's method. Huber's loss on targets far above δ has no Hessian."""
    loss, null = term.loss, term.null_fit
    if not loss.smooth:
        # The calibrated loss is smooth but at an exact fit. Alone, splitting solves it faster.
        return len(loss.blocks) > 1 and all(b.loss.smooth or b.loss.pooled for b in loss.blocks)
    is_tall = term.n_scores > TALL * term.design.n_outputs * term.design.n_features
    if loss.quadratic or is_tall or null.classifies.all():
        return True
    linear = loss.weights * (loss.curvature(term.design.constant_scores(null.bias)) == 0)
    sums = term.design.output_sums
    return not (sums(linear) > MOSTLY_LINEAR * sums(loss.weights)).any()


def stays_smooth(term: DataTerm, scores: Tensor, n_rounds: int) -> bool:
    """Whether a loss that started as smooth still is, at the scores of this outer iteration."""
    null = term.design.constant_scores(term.null_fit.bias)
    return all(
        n_rounds < CALIBRATED_ROUNDS
        and (b.task_values(b.take(scores)) > NEAR_EXACT_FIT * b.task_values(b.take(null)))[
            b.tasks
        ].all()
        for b in term.loss.blocks
        if b.loss.pooled
    )


def splitting_hessian(term: DataTerm, memory_limit: float) -> Hessian:
    """The matrix of the splitting's least-squares step: a diagonal bound, if no other fits."""
    hessian = choose_hessian(term, fixed=True)
    return hessian if hessian.memory <= memory_limit else DIAGONAL


def steps_by_label(term: DataTerm, memory_limit: float) -> Hessian | None:
    """The Hessian with which the splitting gives each label its own step; None for one step."""
    hessian = choose_hessian(term, fixed=False, coupled=False)
    fits = hessian.memory <= memory_limit and hessian.cost <= LABEL_STEPS_UP_TO * step_cost(term)
    # A task whose labels share one step gains only beside tasks of another loss or scale.
    unlike = len(term.loss.blocks) > 1 or term.null_fit.unit < term.null_fit.scale
    return hessian if fits and (term.loss.elementwise or unlike) else None


# ---- Tuning

# An eigendecomposition costs this many times the cube of its size.
EIGH_COST = 5
# Without a factorisation, a solve at a weak ridge takes about this many iterations.
RIDGE_ITERATIONS = 100
# The weakest ridge must exceed the eigenvalues' rounding errors by this factor.
RIDGE_MARGIN = 1e5
# The decompositions may take this many bytes.
RIDGE_MEMORY = 2**31
# One search gives every size up to the largest. It pays for a grid with this share of those sizes.
DENSE_GRID = 0.25


def ridge_decomposition(
    term: DataTerm, strengths: Sequence[float]
) -> Literal["gram", "kernel"] | None:
    """The matrix whose eigenvectors give a grid of ridges; None where separate solves cost less."""
    design = term.design
    if not term.summary.quadratic:
        return None
    if min(strengths) <= RIDGE_MARGIN * torch.finfo(term.squares.dtype).eps * term.squares.sum():
        return None
    weights, size = term.loss.weights, design.n_features
    count, order = design.n_grams(weights), size
    if design.tiles_are_outputs and not term.ranks.distributed:
        order = min(size, int((weights > 0).expand(-1, design.length).sum(1).max()))
    entries = max(count * order, design.length * (order < size)) * size
    each = min(RIDGE_ITERATIONS * step_cost(term), choose_hessian(term, fixed=True).cost)
    cost = count * order**2 * (EIGH_COST * order + size)
    fits = entries * weights.element_size() * MATRIX_COPIES <= RIDGE_MEMORY
    if not fits or cost > len(strengths) * (each + step_cost(term)):
        return None
    return "kernel" if order < size else "gram"


def searches_once(sizes: Sequence[int]) -> bool:
    """Whether one search gives the solutions for all these limits on the features."""
    return len(sizes) >= max(2, DENSE_GRID * max(sizes, default=0))


# ---- The search under a budget of features

# A model holds about this many arrays of matrices × support × candidates.
SUBSET_ARRAYS = 8
# The outputs share one Hessian where their own would cost more than this many gradient steps.
OWN_HESSIANS_UP_TO = 8
# For a loss that is not quadratic, the most entries in those arrays. Each swap reads them all.
LOCAL_MODEL_NUMBERS = 2**21


class SubsetModel(NamedTuple):
    """The form of the quadratic model that proposes features.

    Attributes:
        shared: Whether the mean Hessian stands for each output's own.
        candidates: How many features outside the support fit into the memory; None if all do.
        complete: Whether to compute the whole Gram matrix, and not only the rows that are visited.
    """

    shared: bool
    candidates: int | None
    complete: bool


def choose_subset_model(
    term: DataTerm, weights: Tensor, per_output: bool, size: int, memory_limit: float
) -> SubsetModel:
    """For supports of this size under these Hessian weights. A search visits twice as many."""
    design, n_rows, width = term.design, 2 * size + 1, term.design.n_features
    room = memory_limit / (SUBSET_ARRAYS * 8)

    def costs(count: int) -> tuple[float, float]:
        one_row = term.product_cost * max(count, FEWEST_SIDES) / design.n_outputs
        gram = term.n_scores * count / design.n_outputs * width**2 / 2
        return n_rows * (one_row + device_of(term).overhead), gram

    count = design.n_grams(weights)
    costly = min(costs(count)) > OWN_HESSIANS_UP_TO * step_cost(term) and not term.loss.quadratic
    shared = costly or count * n_rows * min(width, 2 * n_rows) > room
    shared = shared and not per_output and design.n_grams(weights[:1]) == 1 < count
    count = 1 if shared else count
    numbers = room if term.loss.quadratic else min(room, LOCAL_MODEL_NUMBERS)
    fitting = max(int(numbers / (n_rows * (design.n_outputs if per_output else count))), n_rows)
    by_rows, gram = costs(count)
    complete = gram < by_rows and count * width**2 <= room
    return SubsetModel(shared, None if fitting >= width else fitting, complete)


def subset_memory(term: DataTerm, per_output: bool, size: int) -> float:
    """The bytes of the smallest such model."""
    design = term.design
    count = design.n_outputs if per_output else design.n_grams(term.summary.weights[:1])
    return SUBSET_ARRAYS * 4 * count * min(2 * size, design.n_features) ** 2


# The training schedule cuts a layer to its budget by swaps up to this size, or a quarter of it for
# each output. Swaps find better features, at a cost that grows faster.
CUT_SWAPS_UP_TO = 64
# Up to this size it eliminates features backwards.
CUT_ELIMINATES_UP_TO = 384
# Neither may hold an array of more entries than this.
CUT_ENTRIES = 2**24


def choose_cut(
    total: int, each: int | None, n_candidates: int, n_outputs: int
) -> Literal["swaps", "elimination", "largest"]:
    """How to cut to `total` columns, with `each` in a row. `"largest"` goes by the weights."""
    entries = n_candidates * max(n_candidates, n_outputs * (each or 0))
    if entries > CUT_ENTRIES or (each or total) > CUT_ELIMINATES_UP_TO:
        return "largest"
    return "swaps" if (total if each is None else 4 * each) <= CUT_SWAPS_UP_TO else "elimination"


# ---- Learned sharing

# The prior is estimated from this many labels of each task, and is checked on folds. With up to
# twice as many, within that many multiplications, all are taken and leave-one-out checks it.
SHARING_LABELS, SHARING_COST = 256, 2**30
# Beyond this many outputs a sample is half as long, since each output keeps its kernel matrices.
SHARING_OUTPUTS = 128
# Low-rank factors take matrices of features × features, and are tried up to this many features.
FACTORS_UP_TO = 2048
# The prior from the other tasks must have raised the log-likelihood by 0.5 for each parameter of a
# weight, or by this much for each label.
FACTORS_GAIN = 0.05


def sharing_sample_size(term: DataTerm, n_labels: int) -> int:
    """How many labels to take of the task that has most, which are `n_labels`."""
    design = term.design
    cost = design.n_outputs * n_labels * min(n_labels, design.n_features) ** 2
    if n_labels <= SHARING_LABELS * (2 if cost <= SHARING_COST else 1):
        return n_labels
    return SHARING_LABELS if design.n_outputs <= SHARING_OUTPUTS else SHARING_LABELS // 2


def tries_factors(term: DataTerm, gain: float, dof: float, n_labels: float) -> bool:
    """Whether to fit factors, after borrowing has gained so much on so many degrees of freedom."""
    size = term.design.n_features
    return size <= FACTORS_UP_TO and gain > min(min(size, dof) / 2, FACTORS_GAIN * n_labels)


# ---- The backward pass of a solve

# The Gram matrices may have this many entries in all.
BACKWARD_GRAM_ENTRIES = 2**22


def backward_uses_grams(term: DataTerm) -> bool:
    """Whether Gram matrices stand in for the rows: the loss is quadratic, and they are smaller."""
    design, size = term.design, term.design.n_features
    fits = design.n_grams(term.loss.weights) * size**2 <= BACKWARD_GRAM_ENTRIES
    return term.loss.quadratic and fits and size < term.n_scores / design.n_outputs
