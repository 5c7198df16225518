"""A trust-region bundle method, for the few parameters of a system whose V is fitted anew.

The best gains lie in a long, flat valley with a kink along its floor, where two worst cases tie.
A gradient there says nothing of the floor. The tangent planes from both sides do: their maximum
models the valley, and shows how much there is left to gain.
"""

import jax
import numpy as np
import piqp
from tqdm import tqdm

from .loop import Objective, Step

# The first, least and greatest side of the trust region, in variables that are logarithms.
_FIRST, _LEAST, _GREATEST = 0.2, 0.05, 0.5
# log γ is not convex, so each plane is lowered by this times the square of its distance.
_CURVATURE = 0.02
# The method ends when the model promises less than this share of the tolerance per unit of step.
_FLAT = 0.5
_STEPS_PER_VARIABLE = 40


def _vector(tree: object) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _lowest(slopes: np.ndarray, heights: np.ndarray, box: list[np.ndarray]) -> np.ndarray:
    """The step in the box at which the highest plane is lowest, and then its height there."""
    count = slopes.shape[1]
    solver = piqp.DenseSolver()
    # Of equally good steps, a little curvature picks the shortest.
    curvature = np.asfortranarray(np.diag([1e-3] * count + [0.0]))
    planes = np.asfortranarray(np.column_stack([slopes, -np.ones(len(slopes))]))
    low, high = np.append(box[0], -np.inf), np.append(box[1] + 1e-12, np.inf)
    solver.setup(curvature, np.eye(count + 1)[-1], G=planes, h_u=-heights, x_l=low, x_u=high)
    solver.solve()
    return np.array(solver.result.x)


def follow_planes(objective: Objective, first: Step, bar: tqdm) -> tuple[list[Step], Step, bool]:
    """All steps, the best one, and whether the model promises no more."""
    variables, (leaves, structure) = objective.variables, jax.tree.flatten(first.x)
    ends = [
        _vector({name: variables.squash(name, pair[i]) for name, pair in variables.bounds.items()})
        for i in (0, 1)
    ]
    path, best, radius = [first], first, _FIRST
    for _ in range(_STEPS_PER_VARIABLE * len(ends[0])):
        centre = _vector(best.x)
        offsets = np.array([centre - _vector(step.x) for step in path])
        slopes = np.array([_vector(step.gradient) for step in path])
        heights = np.array([step.loss - best.loss for step in path]) + (slopes * offsets).sum(1)
        heights = -np.maximum(np.abs(heights), _CURVATURE * (offsets**2).sum(axis=1))
        *move, height = _lowest(
            slopes, heights, [np.clip(x - centre, -radius, radius) for x in ends]
        )
        if -height < objective.tolerance * max(_FLAT * radius, 0.1):
            return path, best, True
        if np.abs(offsets + move).max(axis=1).min() < 0.05 * np.abs(move).max():
            # That point is known, so the model errs by the curvature or by the noise in the fits.
            if (radius := np.abs(move).max() / 2) < _LEAST / 2:
                return path, best, True
            continue
        pieces = np.split(centre + move, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        x = jax.tree.unflatten(structure, map(np.reshape, pieces, map(np.shape, leaves)))
        step = objective.evaluate(variables.clip(x), 1.0)
        bar.update()
        if step is None:
            radius = np.abs(move).max() / 2
            continue
        path.append(step)
        bar.set_postfix_str(f"gamma near {step.gamma:.5g}", refresh=False)
        achieved = (step.loss - best.loss) / height
        if achieved > 0.5:
            radius = min(2 * radius, _GREATEST)
        elif achieved < -1:
            radius = max(0.7 * radius, min(radius, _LEAST))
        best = min(best, step, key=lambda one: one.loss)
    return path, best, False
