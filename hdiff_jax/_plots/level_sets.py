"""The level sets of a storage function, and the worst-case orbit among them."""

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._gain.bracket import Bracket
from hdiff_jax._gain.lower.witness import Witness, witness_of
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import AnySystem, HoldsEstimate
from hdiff_jax._gain.systems.notation import notation_of
from hdiff_jax._gain.upper.result import GainEstimate, estimate_of

from .figure import axes_or_new, plain

# A level set is drawn through four points to a degree, as a spline's may turn sharply.
_ANGLES = np.linspace(0, 2 * np.pi, 1441)
# The level sets, as dilations of the smallest one that holds the orbit.
_DILATIONS = (0.25, 0.5, 0.75, 1.0, 1.25)
# An orbit that moves by less than this share of its size is an equilibrium, and gets a marker.
_AT_REST = 1e-9


@in_float64
def plot_level_sets(
    estimate: GainEstimate | HoldsEstimate,
    ax: Axes | None = None,
    *,
    witness: Witness | Bracket | None = None,
) -> Axes:
    """Level sets of the storage function in the plane of e₁ and eₙ, with a witness's orbit.

    Above order 2, the other errors are 0 on the level sets, and the orbit is projected. A
    `Bracket` brings its own witness. With one state, this draws V itself.
    """
    witness = witness or getattr(estimate, "witness", None)
    estimate = estimate_of(estimate)
    orbit = None if witness is None else witness_of(witness).states
    ax = axes_or_new(ax)
    bound = rounded_up(estimate.gamma_hat, 5)
    ax.set_title(rf"{plain(estimate.storage.name)}: $\gamma \leq$ {bound}")

    n = estimate.system.order
    if n == 1:
        x = np.linspace(-1, 1, 200)[:, None]
        ax.plot(x, _storage_values(estimate, x), color="0.55")
        ax.set(xlabel="$x_1$", ylabel="$V$")
        return ax

    letter = notation_of(estimate).state_letter
    label = "level sets of $V$" + "".join(f", ${letter}_{i} = 0$" for i in range(2, n))
    held = np.atleast_2d(estimate.worst_point[0]) if orbit is None else orbit
    curve = _level_set(estimate, held)
    r = estimate.system.state_weights[[0, -1]]
    for kappa in _DILATIONS:
        ax.plot(*(kappa**r * curve).T, color="0.55", lw=1, label=label if kappa == 1 else None)
    if orbit is not None:
        is_at_rest = np.ptp(orbit[:, -1]) < _AT_REST * np.abs(orbit).max()
        label = "worst-case orbit, projected" if n > 2 else "worst-case orbit"
        marker = "o" if is_at_rest else None
        ax.plot(orbit[:, 0], orbit[:, -1], color="C3", marker=marker, label=label)
    ax.set(xlabel=f"${letter}_1$", ylabel=f"${letter}_{n}$")
    ax.legend(loc="upper left")
    return ax


def _level_set(estimate: GainEstimate, held: np.ndarray) -> np.ndarray:
    """Points (angles, 2) of the least level set that holds some states (rows, n).

    V is homogeneous, so each point of a ring reaches that level by a dilation of its own.
    """
    system = estimate.system
    ring = np.zeros((len(_ANGLES), system.order))
    ring[:, 0] = np.cos(_ANGLES)
    ring[:, -1] = system.scales[-1] * np.sin(_ANGLES)
    values = _storage_values(estimate, np.vstack([ring, held]))
    level = values[len(ring) :].max()
    kappa = (level / values[: len(ring)]) ** (1 / (system.p - system.degree))
    return kappa[:, None] ** system.state_weights[[0, -1]] * ring[:, [0, -1]]


def _storage_values(estimate: GainEstimate, x: np.ndarray) -> np.ndarray:
    """V (rows,) at states (rows, n)."""
    return np.asarray(_batched(*as_arrays((estimate.system, estimate.storage, x))))


@jax.jit
def _batched(system: AnySystem, storage: Storage, x: Array) -> Array:
    return jax.vmap(lambda state: storage(system, state))(x)
