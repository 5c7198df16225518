"""Whether a storage function changes only as its slopes say.

The search sees V through ∇V alone, and autodiff is blind to a jump. A V that jumps up along the
flow seems to fall all the way round, and so "proves" a gain that is too low. A slope that is not
V's own, from ``stop_gradient`` or a wrong rule, does the same.

So each edge of a mesh of the sphere is cut into pieces, and the rise of V over each piece is
compared with the integral of its slope. The piece with the largest mismatch is cut again, until it
is about 1e-12 long. The mismatch of a continuous V vanishes on the way, and that of a jump stays.
A kink passes: V is still the integral of its slope, which is all that a bound needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.systems.kinds import AnySystem

from .base import Storage, storage_slopes

# By order, the states along each axis of a face of the cube. A jump is found if it crosses an edge.
# The work grows with the power n − 1 of this number.
_SIDE = {2: 48, 3: 24, 4: 8}
# The faces overlap, so that a jump cannot hide between two of them. The ends are uneven, so that no
# state lies on a coordinate plane or a diagonal, where a slope may be NaN.
_ENDS = -1.0371, 1.0643
# Each cut makes so many pieces. More would take fewer cuts, but cost more on the whole mesh.
_PIECES = 4
# The further cuts, after which a piece is 4⁻¹⁸ of its edge: a few thousand roundings of a state.
_CUTS = 17
# Only so many edges are cut further: those with the largest mismatches. At order 2 that is all.
_FOLLOWED = 256
# A wrong slope shows on any short piece, but drowns in rounding on the shortest. So every edge also
# gets *stubs*, which are pieces of this share of it.
_STUB = 1e-4
# Rounding may cause a mismatch of this share of V at that place,
_LOCAL_NOISE = 1e-9
# and of this share of the largest V, which counts where V is a small difference of large terms.
_GLOBAL_NOISE = 1e-12


class Jump(NamedTuple):
    """Whether V has a jump or a false slope, and the state, (n,), at which it has the worst."""

    found: Array
    state: Array


class _Pieces(NamedTuple):
    """Equal pieces of some segments. Each field starts with the axes (segments, pieces)."""

    start: Array  # the state at which the piece starts
    value: Array  # V there
    mismatch: Array  # |rise of V − integral of its slope|
    doubt: Array  # how far that integral may be off, going by the slopes' spread on the segment


@jax.jit
def find_jump(storage: Storage, system: AnySystem) -> Jump:
    """Compare the differences of V with its slopes on the whole sphere. It can be traced."""
    storage, system = lax.stop_gradient((storage, system))
    if system.order == 1:
        return Jump(jnp.asarray(False), jnp.ones(1))  # The sphere is two points, with no edge.
    starts, steps = (x * system.scales[None] for x in _edges(system.order))
    first_cut = _cut(storage, system, starts, steps)
    noise_floor = _GLOBAL_NOISE * jnp.abs(first_cut.value).max()

    over_noise = first_cut.mismatch / (_LOCAL_NOISE * jnp.abs(first_cut.value) + noise_floor)
    # XLA sorts everything unless the ranks are float32.
    ranks = over_noise.max(axis=1).astype(np.float32)
    _, suspects = lax.top_k(ranks, min(_FOLLOWED, len(starts)))

    def cut_worst_piece(cuts_so_far: Array, pieces: _Pieces) -> _Pieces:
        worst = pieces.start[np.arange(len(suspects)), pieces.mismatch.argmax(axis=1)]
        return _cut(storage, system, worst, steps[suspects] * (1 / _PIECES) ** cuts_so_far)

    suspect_pieces = jax.tree.map(lambda x: x[suspects], first_cut)
    shortest = lax.fori_loop(1, _CUTS + 1, cut_worst_piece, suspect_pieces)
    stubs = _cut(storage, system, starts, _STUB * _PIECES * steps)

    judged = jax.tree.map(lambda *x: jnp.concatenate(x), shortest, stubs)
    allowed = judged.doubt + _LOCAL_NOISE * jnp.abs(judged.value) + noise_floor
    # A NaN is no jump. The search reports it, if it matters.
    excess = jnp.nan_to_num(judged.mismatch - allowed).ravel()
    return Jump(excess.max() > 0, judged.start.reshape(-1, system.order)[excess.argmax()])


def _edges(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the steps, both (edges, n), of a mesh of the faces xᵢ = 1 of the cube."""
    axis = np.linspace(*_ENDS, _SIDE[order])
    spacing = axis[1] - axis[0]
    face = np.stack(np.meshgrid(*[axis] * (order - 1)), axis=-1).reshape(-1, order - 1)
    starts = []
    steps = []
    for i in range(order):
        for direction in np.delete(np.eye(order), i, axis=0):
            starts.append(np.insert(face, i, 1.0, axis=1))
            steps.append(np.tile(spacing * direction, (len(face), 1)))
    return np.concatenate(starts), np.concatenate(steps)


def _cut(storage: Storage, system: AnySystem, starts: Numbers, steps: Numbers) -> _Pieces:
    """The pieces of the segments from ``starts`` to ``starts + steps``, both (segments, n)."""
    piece_step = steps[:, None] / _PIECES
    # Each piece has a state in its middle too, for Simpson's rule.
    places = np.linspace(0, _PIECES, 2 * _PIECES + 1)
    states = jnp.asarray(starts[:, None] + places[None, :, None] * piece_step)
    value, gradient = storage_slopes(storage, system, states)
    slope = (gradient * piece_step).sum(axis=-1)

    left, middle, right = np.s_[:, :-1:2], np.s_[:, 1::2], np.s_[:, 2::2]
    integral = (slope[left] + 4 * slope[middle] + slope[right]) / 6
    mismatch = jnp.abs(value[right] - value[left] - integral)
    doubt = jnp.broadcast_to(jnp.ptp(slope, axis=1, keepdims=True), mismatch.shape)
    return _Pieces(states[left], value[left], mismatch, doubt)
