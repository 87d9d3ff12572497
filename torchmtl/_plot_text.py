"""Names on a plot: plain text, short enough to leave room, and never on top of each other."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

# A user's text is neither mathtext nor TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_NAMES = 120
# The distance between two names, in font sizes.
LINE_HEIGHT = 1.25


class NamesThatFit(Locator):
    """Every k-th of `count` positions, with k chosen at each drawing from the room that there is.

    The positions repeat, as the tasks do in each part of a weight.
    """

    def __init__(self, count: int, repeats: int) -> None:
        self._count, self._repeats = count, repeats

    def __call__(self) -> list[int]:
        axis: Any = self.axis
        box, (low, high) = axis.axes.bbox, sorted(axis.get_view_interval())
        points = (box.width if axis.axis_name == "x" else box.height) * 72 / axis.figure.dpi
        line = LINE_HEIGHT * axis.majorTicks[0].label1.get_size()
        step = max(1, math.ceil((high - low) / min(max(points / line, 1), MOST_NAMES - 1)))
        # The last name of one part must keep its distance from the first of the next.
        own = range(0, self._count - (step - 1) * (self._repeats > 1), step)
        positions = (turn * self._count + each for turn in range(self._repeats) for each in own)
        return [position for position in positions if low <= position <= high]


def name_positions(axis: Axis, names: Sequence[Any], repeats: int = 1, **style: Any) -> None:
    """Label the positions 0, 1, … of an axis with as many of the names as fit."""
    texts = [shortened(name) for name in names] * repeats
    # Ticks that matplotlib adds later would parse mathtext, so all are made now.
    most = min(len(texts), MOST_NAMES)
    axis.set_ticks(range(most), texts[:most], size="small", **PLAIN, **style)
    axis.set_major_locator(NamesThatFit(len(names), repeats))
    axis.set_major_formatter(FuncFormatter(lambda at, _: texts[round(at) % len(texts)]))


def log_axis(ax: Axes, values: Sequence[float]) -> None:
    """A logarithmic x axis. Matplotlib's labels run together on one of about a decade."""
    ax.set_xscale("log")
    if max(values) < 30 * min(values):
        narrow = max(values) < 5 * min(values)
        ax.xaxis.set_major_locator(MaxNLocator(4) if narrow else LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:.3g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], **options: Any) -> None:
    """A legend that shows the names as they are."""
    # They are set afterwards, since a legend drops a label that starts with an underscore.
    drawn = ax.legend(handles, ["name"] * len(handles), fontsize="small", **options)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN)


def shortened(name: Any, most: int = 28) -> str:
    """The name on one line. A long one loses its middle, since names often differ at the end."""
    text = " ".join(str(name).splitlines())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
