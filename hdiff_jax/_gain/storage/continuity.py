"""Whether a storage function changes only as its slopes say.

The search sees V through ∇V alone, and autodiff is blind to a jump. A V that jumps up along the
flow seems to fall all the way round, and so "proves" a gain that is too low. A slope that is not
V's own, from ``stop_gradient`` or a wrong rule, does the same.

So each edge of a mesh of the sphere is cut into pieces, and the rise of V over each piece is
compared with the integral of its slope. The piece with the largest mismatch is cut again, until it
is about 1e-12 long. The mismatch of a continuous V vanishes on the way, and that of a jump stays.
A kink passes: V is still the integral of its slope, which is all that a bound needs.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .base import Storage, storage_slopes

if TYPE_CHECKING:
    from hdiff_jax._core.differentiator import Differentiator
    from hdiff_jax._gain.systems.system import System

# The states along each axis of a face of the cube, by order, each edge of which has _PIECES.
_SIDE, _PIECES = {2: 48, 3: 24, 4: 8}, 4
# The faces overlap, so that a jump cannot hide between two of them. The ends are uneven, so that no
# state lies on a coordinate plane or a diagonal, where a slope may be NaN.
_ENDS = -1.0371, 1.0643
# The edges with the largest mismatches that are followed down, and how often they are cut again.
_FOLLOWED, _CUTS = 256, 17
# A wrong slope shows on any short piece. This share of an edge is long enough to rise above noise.
_STUB = 1e-4
# Rounding may cause a mismatch of these shares of V at that place, and of the largest V.
_LOCAL_NOISE, _GLOBAL_NOISE = 1e-9, 1e-12


class Jump(NamedTuple):
    """Whether V has a jump or a false slope, and the state at which it has the worst."""

    found: Array
    state: Array


class _Pieces(NamedTuple):
    """Equal pieces of some segments. Each field starts with the axes (segment, piece)."""

    start: Array
    value: Array  # V at the start
    mismatch: Array  # |rise of V − integral of its slope|
    doubt: Array  # how far that integral may be off, going by the slopes' spread on the segment


@jax.jit
def find_jump(storage: Storage, system: "Differentiator | System") -> Jump:
    """Compare the differences of V with its slopes on the whole sphere. It can be traced."""
    storage, system = lax.stop_gradient((storage, system))
    if system.order == 1:
        return Jump(jnp.asarray(False), jnp.ones(1))
    starts, steps = (x * system.scales[None] for x in _edges(system.order))
    whole = _cut(storage, system, starts, steps)
    noise_floor = _GLOBAL_NOISE * jnp.abs(whole.value).max()
    shares = whole.mismatch / (_LOCAL_NOISE * jnp.abs(whole.value) + noise_floor)
    # XLA sorts everything unless the ranks are float32.
    edges = lax.top_k(shares.max(axis=1).astype(np.float32), min(_FOLLOWED, len(starts)))[1]

    def closer(count: Array, pieces: _Pieces) -> _Pieces:
        worst = pieces.start[np.arange(len(edges)), pieces.mismatch.argmax(axis=1)]
        return _cut(storage, system, worst, steps[edges] * (1 / _PIECES) ** count)

    shortest = lax.fori_loop(1, _CUTS + 1, closer, jax.tree.map(lambda x: x[edges], whole))
    stubs = _cut(storage, system, starts, _STUB * _PIECES * steps)
    judged = jax.tree.map(lambda *x: jnp.concatenate(x), shortest, stubs)
    allowed = judged.doubt + _LOCAL_NOISE * jnp.abs(judged.value) + noise_floor
    # A NaN is no jump. The search reports it, if it matters.
    excess = jnp.nan_to_num(judged.mismatch - allowed).ravel()
    return Jump(excess.max() > 0, judged.start.reshape(-1, system.order)[excess.argmax()])


def _edges(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the steps, (edges, n), of a mesh of the faces xᵢ = 1 of the cube."""
    axis = np.linspace(*_ENDS, _SIDE[order])
    face = np.stack(np.meshgrid(*[axis] * (order - 1)), axis=-1).reshape(-1, order - 1)
    starts, steps = [], []
    for i in range(order):
        for direction in np.delete(np.eye(order), i, axis=0):
            starts.append(np.insert(face, i, 1.0, axis=1))
            steps.append(np.tile((axis[1] - axis[0]) * direction, (len(face), 1)))
    return np.concatenate(starts), np.concatenate(steps)


def _cut(
    storage: Storage, system: "Differentiator | System", starts: Array, steps: Array
) -> _Pieces:
    """The pieces of the segments from ``starts`` to ``starts + steps``, both (segments, n)."""
    step = steps[:, None] / _PIECES
    # Each piece has a state in its middle too, for Simpson's rule.
    states = starts[:, None] + np.linspace(0, _PIECES, 2 * _PIECES + 1)[None, :, None] * step
    value, gradient = storage_slopes(storage, system, states)
    slope = (gradient * step).sum(axis=-1)
    integral = (slope[:, :-1:2] + 4 * slope[:, 1::2] + slope[:, 2::2]) / 6
    mismatch = jnp.abs(jnp.diff(value[:, ::2], axis=1) - integral)
    doubt = jnp.broadcast_to(jnp.ptp(slope, axis=1, keepdims=True), mismatch.shape)
    return _Pieces(states[:, :-1:2], value[:, :-1:2], mismatch, doubt)
