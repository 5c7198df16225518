"""Figures that need no screen, and saving them."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import InputError
from .._files import PathLike, atomic_path, check_writable

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")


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


def check_picture(path: PathLike, *others: PathLike | None) -> None:
    """Refuse, before any long work, a picture that cannot be written."""
    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise InputError(f"the picture {path} must end in one of: .{', .'.join(_FORMATS)}")
    check_writable(path, *others)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the name's ending gives."""
    check_picture(path)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150, format=Path(path).suffix[1:].lower())
