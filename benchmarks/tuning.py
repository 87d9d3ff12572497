"""What choosing a strength costs, in single solves."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torchmtl as mtl
from benchmarks.arena import Arena
from benchmarks.race import figure, heading, row
from benchmarks.timing import timed
from torchmtl.datasets._files import read_npz

N_STRENGTHS = 20


def tuning(arena: Arena) -> Iterator[str]:
    """A path, and five-fold cross-validation, over the default grid of 20 strengths of L21.

    The data are GoEmotions' training rows, as float32 MiniLM features, under the logistic loss. The
    single solve starts from nothing, at the geometric middle of the grid.
    """
    X, Y, is_test = read_npz("goemotions_minilm.npz", None, "X", "Y", "is_test")
    X, Y = (arena.tensor(each[~is_test]).float() for each in (X, Y))
    yield heading("features", "one solve, s", "path, solves", "cross-validation, solves")
    for name, standardize in ("raw", False), ("standardised", True):
        options: dict[str, Any] = {"loss": "logistic", "standardize": standardize}
        along = (
            partial(function, X, Y, mtl.L21(1.0), n_strengths=N_STRENGTHS, **options)
            for function in (mtl.path, mtl.cross_validate)
        )
        path, tuned = (timed(call, repeat=False) for call in along)
        middle = (path.result.strengths[0] * path.result.strengths[-1]) ** 0.5
        single = timed(partial(mtl.solve, X, Y, mtl.L21(middle), **options)).seconds
        yield row(name, *map(figure, (single, path.seconds / single, tuned.seconds / single)))
