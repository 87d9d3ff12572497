"""Every choice of a method, a precision, a Hessian or a working set, with its thresholds.

The functions here only decide. The method that acts on a decision calls `Problem.record`, which
gives `fit.plan`. Costs are counted in multiplications, and a fixed overhead is stated as the
multiplications that take as long.
"""

from typing import Literal, NamedTuple

from torchmtl.solvers._objective import DataTerm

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


# ---- The Hessian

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
            output, and `"coupled"` one matrix over all outputs and features.
        cost: That of building and factorising it.
        memory: Its bytes.
        refactoring: The number of solves with it that cost as much as factorising it again.
    """

    form: Literal["gram", "kernel", "coupled"]
    cost: float
    memory: float
    refactoring: float


def choose_hessian(term: DataTerm, fixed: bool, coupled: bool = True) -> Hessian:
    """The cheapest form. With `fixed` its weights are the labels' own, as under the squared loss.

    Without `coupled`, the classes of a task are taken one by one.
    """
    design, weights = term.design, term.summary.weights
    size, length = design.n_features, design.length
    count = design.n_grams(term.loss.weights) if fixed else design.n_outputs
    rows = term.n_scores * count / design.n_outputs
    sides = max(design.n_outputs / count, FEWEST_SIDES)
    each = weights.element_size() * MATRIX_COPIES

    if term.summary.multiclass and coupled and not fixed:
        whole = size * design.n_outputs
        cost = rows * size * size * max(term.widths) / 2 + whole**3
        return Hessian("coupled", cost, each * whole**2, whole / (3 * FEWEST_SIDES))
    few_rows = design.tiles_are_outputs and not term.ranks.distributed and length < 0.7 * size
    if few_rows and count * size**3 > KERNEL_FROM:
        designs = design.n_grams(weights[:1])
        cost = designs * length * length * size + count * length**3
        memory = each * (count * length**2 + 0.6 * designs * length * size)
        return Hessian("kernel", cost, memory, length / (2 * sides))
    missing = term.n_features_without_gram() if fixed else size
    cost = rows * missing * (size - missing / 2) + count * size**3
    return Hessian("gram", cost, each * count * size**2, size / (3 * sides))
