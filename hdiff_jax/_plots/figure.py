"""Figures that need no screen, and what all pictures share."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator

from hdiff_jax._core.arguments import instance
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike, as_path, atomic_path, check_picture

_SYMBOLS = {"d": "$d$", "L": "$L$", "beta": r"$\beta$", "a_tilde": r"$\tilde a$"}
_SYMBOLS |= {f"alpha{i}": rf"$\alpha_{i}$" for i in range(1, 5)}


@contextmanager
def figure_file(path: PathLike, width: float = 6.4, height: float = 4.0) -> Iterator[Figure]:
    """A figure of this size in inches, written atomically in the format of the name's ending."""
    check_picture(path)
    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150, format=as_path(path).suffix[1:].lower())


def panels(
    axes: Iterable[Axes] | None,
    mosaic: str,
    purpose: str,
    *,
    sharex: bool = False,
    size: tuple[float, float] | None = None,
) -> list[Axes]:
    """The given ``axes``, one for each panel, or those of a new pyplot figure of this ``size``.

    The ``mosaic`` has a character for each panel, and a semicolon between rows, as in "ab;ac".
    """
    if axes is None:
        from matplotlib import pyplot

        _, named = pyplot.subplot_mosaic(mosaic, layout="constrained", sharex=sharex, figsize=size)
        return list(named.values())
    count = len(set(mosaic) - {";"})
    given = list(axes) if np.iterable(axes) else []
    if len(given) != count:
        raise InputError(f"give {count} axes: {purpose}")
    return [instance(ax, Axes, "Matplotlib axes") for ax in given]


def axes_or_new(ax: Axes | None) -> Axes:
    """``ax``, or the axes of a new pyplot figure."""
    return panels(None if ax is None else [ax], "a", "")[0]


def plain(text: str) -> str:
    """A user's text as a label that Matplotlib does not read as mathematics."""
    return text.replace("$", r"\$")


def symbol(name: Hashable) -> str:
    """The label of a parameter."""
    return _SYMBOLS.get(str(name), plain(str(name)))


def plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 2, 3, 5 and not 2×10⁰, if it spans few decades."""
    low, high = axis.get_view_interval()
    if high < 1000 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0), labelOnlyBase=True))


def extremes(t: np.ndarray, y: np.ndarray, bins: int) -> tuple[np.ndarray, ...]:
    """The start, the least and the greatest value of each of at most so many stretches."""
    starts = np.linspace(0, len(t), min(bins, len(t)), endpoint=False).astype(int)
    return t[starts], np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
