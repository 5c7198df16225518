"""One solution of a system, with its input, as users get it."""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike, write_numbers

from .inclusion import Dilation

# A run has so many rows on a ray.
RAY_ROWS = 100

_REMEDY = "Change the gains, or lower the bound"


class Run(NamedTuple):
    """The times t, (rows,), the states x, (rows, n), and the inputs u, (rows, inputs).

    Each row's input is held until the next row. Only inputs of weight 0 have a column.
    """

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray

    def __repr__(self) -> str:
        return f"Run({len(self.t)} rows over {self.t[-1]:.6g})"

    def save(self, path: PathLike) -> None:
        """Write a CSV file with the columns t, x1, x2, … and u1, …."""
        states = [f"x{i + 1}" for i in range(self.x.shape[1])]
        inputs = [f"u{i + 1}" for i in range(self.u.shape[1])]
        write_numbers(path, ["t", *states, *inputs], np.column_stack(self).tolist())


class UnstableError(InputError):
    """The state need not reach 0. ``witness`` is a run on which it does not (exit status 2)."""

    def __init__(self, message: str, witness: Run) -> None:
        super().__init__(f"the system is not finite-time stable: {message}. {_REMEDY}")
        self._reason, self.witness = message, witness

    def __reduce__(self) -> tuple[type, tuple[str, Run]]:
        return type(self), (self._reason, self.witness)


def on_ray(dilation: Dilation, state: np.ndarray, growth: float, u: np.ndarray) -> Run:
    """The run on which a state is only dilated, and its size changes from 1 at the rate ``growth``.

    Raises `UnstableError` unless that takes it to the origin.
    """
    shares = np.linspace(0, 1, RAY_ROWS)
    t = shares / (abs(growth) or 1.0)
    sizes = 1 + np.sign(growth) * shares
    if growth > 0:
        # Let ρ double. For d near 0, a doubled size would be out of the range of floats.
        rise = 2**-dilation.degree - 1
        t, sizes = t * rise, 1 + shares * rise
    run = Run(t, dilation.dilated(np.tile(state, (len(t), 1)), sizes), np.tile(u, (len(t), 1)))
    if growth < 0:
        return run
    cause = f"under the constant disturbance {listed(u)}, " if u.any() else ""
    effect = "grows without bound" if growth > 0 else "stays where it is"
    raise UnstableError(f"{cause}the state {listed(state)} {effect}", run)


def listed(numbers: np.ndarray) -> str:
    """A vector for a message."""
    text = ", ".join(f"{number + 0.0:.6g}" for number in numbers)
    return text if len(numbers) == 1 else f"({text})"
