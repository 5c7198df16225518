"""Where an orbit needs more cells, by Pontryagin's principle.

On the best orbit the inputs minimise the Hamiltonian at every instant. The Hamiltonian is not
convex in the noise, so a gradient cannot see that a short jump to a distant value would pay.
Cells are therefore added where the inputs fall furthest short, holding the best values there.
"""

import numpy as np

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.problem import power

from .motion import NODES, Motion, Orbits, subdivided

# Trial values, in units of an input's largest size: near the present value, and far from it.
_NEAR = np.outer([-1, 1], np.geomspace(3e-4, 0.2, 10)).ravel()
_FAR = np.linspace(-1.5, 1.5, 60)
# A cell shorter than this part of the period has vanished.
_VANISHED = 1e-5
# Jumps start with the largest of these parts of a cell that keeps most of the gain: long ones
# grow faster, but can throw a stiff system's orbit out of its basin.
_NEEDLES, _KEPT = (1e-1, 1e-2, 1e-3, 1e-4), 0.7
# Rapid switching can pay as a whole where no single jump does. So the runners-up, which are
# often copies of the best orbit, also try the jumps that would pay if they cost this part.
_DISCOUNTS = (1.0, 0.5, 0.75)


def refined(problem: DifferentiatorProblem, orbits: Orbits, cells: int, smoothing: float) -> Orbits:
    """Nearly the same orbits on ``cells`` cells, for orbits optimised with this ``smoothing``."""
    rows = []
    for row in range(len(orbits.v)):
        orbit = without_short_cells(orbits.take([row]), _VANISHED)
        # Where ν = 0 its cost has a kink, and only the optimiser's own nodes give true costates.
        motion, discount = Motion(problem, orbit, smoothing), _DISCOUNTS[row % len(_DISCOUNTS)]
        orbit = _with_cells_cut(motion, (cells - orbit.lengths.size) // 2, discount)
        while orbit.lengths.size < cells:
            longest = np.arange(orbit.lengths.size) == orbit.lengths.argmax()
            orbit = subdivided(orbit, 1 + longest)
        rows.append(orbit)
    return Orbits(*map(np.concatenate, zip(*rows, strict=True)))


def without_short_cells(orbit: Orbits, share: float) -> Orbits:
    """One orbit without the cells that last less than this share of it."""
    keep = ~(orbit.lengths[0] < share * orbit.lengths.sum())
    return orbit._replace(
        v=orbit.v[:, keep], push=orbit.push[:, keep], lengths=orbit.lengths[:, keep]
    )


def _with_cells_cut(motion: Motion, count: int, discount: float) -> Orbits:
    """Cut the ``count`` worst cells of one orbit in three; the middle part jumps if that pays."""
    orbit = motion.orbits
    shortfall, best_v, best_push = _shortfall(motion, discount)
    jumps = _is_distant(best_v, motion.v[0])
    pieces = np.ones(orbit.lengths.size, int)
    pieces[np.argsort(-shortfall.sum(axis=1))[:count]] = 3
    nodes = 1 + shortfall[:, 1:-1].argmax(axis=1)
    for needle in _NEEDLES:
        finer = subdivided(orbit, pieces)
        for cell in np.flatnonzero(pieces == 3):
            if jumps[at := (cell, nodes[cell])]:
                values = best_v[at], best_push[at]
                _put_needle(finer, pieces[:cell].sum() + 1, NODES[at[1]], needle, values)
        if Motion(motion.problem, finer).gain[0] > _KEPT * motion.gain[0]:
            break
    return finer


def _put_needle(
    orbit: Orbits, middle: int, place: float, share: float, values: tuple[float, float]
) -> None:
    """Turn the middle of three equal cells into a jump to ``values``, at this ``place``."""
    for field, value in zip((orbit.v[0], orbit.push[0]), values, strict=True):
        cut = (1 - place) * field[middle - 1, 0] + place * field[middle + 1, 1]
        field[middle - 1, 1], field[middle], field[middle + 1, 0] = cut, value, cut
    shares = [(1 - share) * place, share, (1 - share) * (1 - place)]
    orbit.lengths[0, middle - 1 : middle + 2] *= 3 * np.array(shares)


def _shortfall(motion: Motion, discount: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each node of one orbit: the loss that the best inputs would save, and their values."""
    problem = motion.problem
    _, d_rates = motion.adjoint(1 / motion.supplied, 1 / motion.delivered)
    costates = [d_rate[0, ..., None] for d_rate in d_rates]
    price = (motion.measure / motion.supplied)[0, ..., None]
    e1 = motion.errors[0][0, ..., None]

    v = np.concatenate([_trials(motion.v[0]), power(e1, 1 / problem.powers[0])], axis=-1)
    by_v = price * motion.cost(power(v, problem.powers[0]) - e1, problem.system.weights[0])
    by_v *= np.where(_is_distant(v, v[..., :1]), discount, 1)
    for costate, gain, p in zip(costates, problem.system.gains, problem.powers[1:], strict=True):
        by_v -= costate * gain * power(v, p)
    push = _trials(motion.disturbance[0])
    by_push = price * motion.cost(push, problem.system.weights[-1]) + costates[-1] * push
    shortfall = sum(values[..., 0] - values.min(axis=-1) for values in (by_v, by_push))
    best_v, best_push = (
        np.take_along_axis(trials, values.argmin(axis=-1)[..., None], -1)[..., 0]
        for trials, values in ((v, by_v), (push, by_push))
    )
    return np.asarray(shortfall), best_v, best_push


def _trials(present: np.ndarray) -> np.ndarray:
    """The present values, and then the others to try."""
    size = np.abs(present).max()
    far = np.broadcast_to(size * _FAR, (*present.shape, len(_FAR)))
    return np.concatenate([present[..., None] + size * np.append(0.0, _NEAR), far], axis=-1)


def _is_distant(trials: np.ndarray, present: np.ndarray) -> np.ndarray:
    return np.abs(trials - present) > 1.01 * _NEAR.max() * np.abs(present).max()
