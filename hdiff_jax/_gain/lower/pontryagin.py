"""Where an orbit needs more cells, by Pontryagin's principle.

On the best orbit the inputs minimise, at every instant, the Hamiltonian of the loss:

    H = price(ν, δ)/supplied + Σ λᵢ·ėᵢ + terms without the inputs,

with the costates λ that `Motion.adjoint` gives. H is not convex in the noise, so a gradient cannot
see that a short jump to a distant value, a *needle*, would pay. H is therefore evaluated at many
trial values of v and of δ at each node. Cells are added where the present values fall furthest
short of the best ones, with a needle if those are distant.

All but `refined` work on one orbit, and their arrays are shaped (cells, nodes).
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.problem import power

from .motion import NODES, Motion
from .orbits import Orbits, subdivided, without_short_cells

# Trials are in units of a signal's largest size. These are added to its present value,
_NEAR = np.outer([-1, 1], np.geomspace(3e-4, 0.2, 10)).ravel()
# and these stand alone. They cover its whole range, and half as much again.
_FAR = np.linspace(-1.5, 1.5, 60)
# A value is distant if it lies beyond all of the near trials.
_DISTANT = 1.01 * _NEAR.max()
# A cell shorter than this share of the period has vanished, and its place is free for another.
_VANISHED = 1e-5
# The shares of a cell that its needle may take, tried in this order. Long needles grow faster,
# but can throw a stiff system's orbit out of its basin.
_NEEDLE_SHARES = (1e-1, 1e-2, 1e-3, 1e-4)
# Needles that leave less than this share of the gain have done that.
_KEPT_GAIN = 0.7
# Rapid switching can pay as a whole where no single needle does. So the runners-up, which are
# often copies of the best orbit, price a distant noise lower. The orbits take these in turn.
_DISCOUNTS = (1.0, 0.5, 0.75)


class _Best(NamedTuple):
    """The best trial of one signal at each node, and by how much it would lower H."""

    value: np.ndarray
    saving: np.ndarray


def refined(problem: DifferentiatorProblem, orbits: Orbits, cells: int, smoothing: float) -> Orbits:
    """Nearly the same orbits on ``cells`` cells, for orbits optimised with this ``smoothing``."""
    finer = []
    for row in range(len(orbits.v)):
        orbit = without_short_cells(orbits.take([row]), _VANISHED)
        # Where ν = 0 its price has a kink, and only the optimiser's own nodes give true costates.
        motion = Motion(problem, orbit, smoothing)
        cuts = (cells - orbit.cells) // 2  # each turns one cell into three
        orbit = _with_cells_cut(motion, cuts, _DISCOUNTS[row % len(_DISCOUNTS)])
        while orbit.cells < cells:
            orbit = _with_longest_halved(orbit)
        finer.append(orbit)
    return Orbits(*map(np.concatenate, zip(*finer, strict=True)))


def _with_longest_halved(orbit: Orbits) -> Orbits:
    pieces = np.ones(orbit.cells, int)
    pieces[orbit.lengths.argmax()] = 2
    return subdivided(orbit, pieces)


def _with_cells_cut(motion: Motion, count: int, discount: float) -> Orbits:
    """The orbit with its ``count`` worst cells cut in three. A middle part may become a needle."""
    best_v, best_delta = _best_inputs(motion, discount)
    shortfall = best_v.saving + best_delta.saving
    pieces = np.ones(motion.orbits.cells, int)
    pieces[np.argsort(-shortfall.sum(axis=1))[:count]] = 3
    # A needle goes to the worst of the inner nodes, so that some of the cell is left on each side.
    nodes = 1 + shortfall[:, 1:-1].argmax(axis=1)
    distant = _is_distant(best_v.value, motion.v[0])
    needles = [(cell, nodes[cell]) for cell in np.flatnonzero(pieces == 3)]
    needles = [needle for needle in needles if distant[needle]]

    for share in _NEEDLE_SHARES:
        finer = subdivided(motion.orbits, pieces)
        for cell, node in needles:
            middle = pieces[:cell].sum() + 1
            place = NODES[node]
            _put_needle(finer.v[0], middle, place, best_v.value[cell, node])
            _put_needle(finer.delta[0], middle, place, best_delta.value[cell, node])
            shares = np.array([(1 - share) * place, share, (1 - share) * (1 - place)])
            finer.lengths[0, middle - 1 : middle + 2] *= 3 * shares
        if Motion(motion.problem, finer).gain[0] > _KEPT_GAIN * motion.gain[0]:
            break
    return finer


def _put_needle(ends: np.ndarray, middle: int, place: float, value: float) -> None:
    """Hold a signal at ``value`` on the middle of three cells, on which it was one line.

    The outer two share that line, and meet at the share ``place`` of it. ``ends`` (cells, 2) is
    changed in place.
    """
    on_line = (1 - place) * ends[middle - 1, 0] + place * ends[middle + 1, 1]
    ends[middle - 1, 1] = on_line
    ends[middle] = value
    ends[middle + 1, 0] = on_line


def _best_inputs(motion: Motion, discount: float) -> tuple[_Best, _Best]:
    """The best v and the best δ. H is a sum of one part for each, so they are chosen apart."""
    problem = motion.problem
    r, powers = problem.system.weights, problem.powers
    # These get a last axis for the trials. Each holds the node's measure, and so H does.
    sensitivity = motion.adjoint(1 / motion.supplied, 1 / motion.delivered)
    costates = [costate[0, ..., None] for costate in sensitivity.costates]
    price_factor = (motion.measure / motion.supplied)[0, ..., None]
    e1 = motion.errors[0][0, ..., None]

    without_noise = power(e1, 1 / powers[0])
    v = np.concatenate([_trials(motion.v[0]), without_noise], axis=-1)
    noise = np.asarray(power(v, powers[0])) - e1
    by_v = price_factor * motion.density(noise, r[0])
    by_v *= np.where(_is_distant(v, v[..., :1]), discount, 1)
    for costate, gain, p in zip(costates, problem.system.gains, powers[1:], strict=True):
        by_v -= costate * gain * power(v, p)

    delta = _trials(motion.disturbance[0])
    by_delta = price_factor * motion.density(delta, r[-1]) + costates[-1] * delta
    return _best(v, by_v), _best(delta, by_delta)


def _trials(present: np.ndarray) -> np.ndarray:
    """The ``present`` value of a signal, and then the others to try, along a new last axis."""
    size = np.abs(present).max()
    near = present[..., None] + size * np.append(0.0, _NEAR)
    far = np.broadcast_to(size * _FAR, (*present.shape, len(_FAR)))
    return np.concatenate([near, far], axis=-1)


def _best(trials: np.ndarray, hamiltonian: np.ndarray) -> _Best:
    """The best of the trials (cells, nodes, trials), of which the first is the present value."""
    best = hamiltonian.argmin(axis=-1)[..., None]
    value = np.take_along_axis(trials, best, -1)[..., 0]
    return _Best(value, saving=hamiltonian[..., 0] - hamiltonian.min(axis=-1))


def _is_distant(trials: np.ndarray, present: np.ndarray) -> np.ndarray:
    return np.abs(trials - present) > _DISTANT * np.abs(present).max()
