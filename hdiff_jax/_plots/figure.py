"""Figures that need no screen, and saving them."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._files import PathLike, atomic_path, check_picture


def new_figure(width: float = 6.4, height: float = 4.0) -> Figure:
    """A figure outside pyplot, for writing to a file. The size is in inches."""
    return Figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    """``ax``, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """A user's text as a label that Matplotlib does not read as mathematics."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the name's ending gives."""
    check_picture(path)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150, format=Path(path).suffix[1:].lower())
