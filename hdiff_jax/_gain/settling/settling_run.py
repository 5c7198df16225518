"""A run, which is one solution of a system with its input, and the error that holds a bad one."""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike, write_numbers

from .dilation import Dilation

# The rows of a run along a ray, where it is known in closed form: enough for a picture.
RAY_ROWS = 100

_REMEDY = "Change the gains, or lower the bound"


class SettlingRun(NamedTuple):
    """The times t, (rows,), the states x, (rows, n), and the inputs u, (rows, inputs).

    Each row's input is held until the next row. Only inputs of weight 0 have a column.
    """

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray

    def __repr__(self) -> str:
        return f"SettlingRun({len(self.t)} rows over {self.t[-1]:.6g})"

    def save(self, path: PathLike) -> None:
        """Write a CSV file with the columns t, x1, x2, … and u1, …."""
        states = [f"x{i + 1}" for i in range(self.x.shape[1])]
        inputs = [f"u{i + 1}" for i in range(self.u.shape[1])]
        write_numbers(path, ["t", *states, *inputs], np.column_stack(self).tolist())


class UnstableError(InputError):
    """The state need not reach 0. ``witness`` is a run on which it does not (exit status 2)."""

    def __init__(self, message: str, witness: SettlingRun) -> None:
        super().__init__(f"the system is not finite-time stable: {message}. {_REMEDY}")
        self._reason = message
        self.witness = witness

    def __reduce__(self) -> tuple[type, tuple[str, SettlingRun]]:
        return type(self), (self._reason, self.witness)


def run_on_ray(dilation: Dilation, state: np.ndarray, growth: float, u: np.ndarray) -> SettlingRun:
    """The run on which the input u, (inputs,), only dilates a state of size 1, (n,).

    The size is then 1 + growth·t. The run ends at the origin if the growth is negative, when ρ has
    doubled if it is positive, and at t = 1 if it is 0.
    """
    shares = np.linspace(0, 1, RAY_ROWS)
    t = shares / (abs(growth) or 1.0)
    if growth > 0:
        # For d near 0, the states of twice the size would be out of the range of floats.
        rise = 2**-dilation.degree - 1
        t = t * rise
        sizes = 1 + shares * rise
    else:
        sizes = 1 + np.sign(growth) * shares
    x = dilation.dilated(np.tile(state, (RAY_ROWS, 1)), sizes)
    return SettlingRun(t, x, np.tile(u, (RAY_ROWS, 1)))


def unstable_ray(
    dilation: Dilation, state: np.ndarray, growth: float, u: np.ndarray
) -> UnstableError:
    """The error for a `run_on_ray` whose growth is not negative."""
    cause = f"under the constant disturbance {listed(u)}, " if u.any() else ""
    effect = "grows without bound" if growth > 0 else "stays where it is"
    run = run_on_ray(dilation, state, growth, u)
    return UnstableError(f"{cause}the state {listed(state)} {effect}", run)


def listed(numbers: np.ndarray) -> str:
    """A vector for a message."""
    text = ", ".join(f"{number + 0.0:.6g}" for number in numbers)  # adding 0 turns −0 into 0
    return text if len(numbers) == 1 else f"({text})"
