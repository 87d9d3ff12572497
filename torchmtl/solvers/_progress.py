"""Progress bars: shown always, never, or with None once work on a terminal takes long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from torchmtl.solvers._result import Record

# Unless it is asked for, a bar appears after this many seconds.
QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[Record], None]]:
    """A function that shows a solve's latest record."""
    if not _shown(wanted):
        yield lambda record: None
        return
    with tqdm(desc="solve", leave=False, delay=0 if wanted else QUIET_SECONDS) as bar:

        def show(record: Record) -> None:
            gap = "" if record.gap is None else f", gap {record.gap:.1e}"
            bar.set_postfix_str(f"objective {record.objective:.6g}{gap}", refresh=False)
            bar.update(record.iteration - bar.n)

        yield show


@contextmanager
def solve_counter(wanted: bool | None, title: str, total: int) -> Iterator[Callable[[], object]]:
    """A function that counts one of `total` solves as done."""
    if not _shown(wanted):
        yield lambda: None
        return
    delay = 0 if wanted else QUIET_SECONDS
    with tqdm(desc=title, total=total, unit="solve", leave=False, delay=delay) as bar:
        yield bar.update


def _shown(wanted: bool | None) -> bool:
    return bool(wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty()))
