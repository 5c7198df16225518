"""The package's two exceptions, and its warnings."""

import sys
import warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy (exit status 2)."""


class ConvergenceError(RuntimeError):
    """The input is admissible, but no trustworthy result was reached (exit status 3)."""


def warn(message: str) -> None:
    """Warn at the first frame outside the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hdiff_jax."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
