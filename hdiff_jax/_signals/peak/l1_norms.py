"""The peak at d = 0, at any order: the L1 norms of the impulse responses.

At d = 0 the error is linear in the inputs. Cut time into pieces on which ν and δ are constant. The
error at the end is then a sum of *terms*, one for each input and piece, each times a value in
[−1, 1]. The peak is the sum of their sizes, and inputs with their signs attain it. All such sums
form a zonotope, the set of errors that can be reached.

A δ that changes within a piece, or in continuous time such a ν, gains only where a response changes
its sign. The upper bound has an allowance for that. All of this is in floating point, for
N = D = 1; `unit_dynamics` has the symbols.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from hdiff_jax._core.exceptions import InputError

from .unit_dynamics import TINY, Inputs, UnitDynamics, coasting, pushed

# The responses are followed for so many of their slowest time constants, to e^−28 < 1e-12.
_HORIZON = 28.0
# The bound is raised by this share, for the rest of the responses and for rounding errors.
_SPARE = 1e-7

# The most steps, which bounds the memory that the terms take.
_MAX_STEPS = 2**20
# In continuous time a step is this share of the fastest time constant. The gap is about its square.
_STEP = 1e-3
# With sampling, δ may change within a step. All steps together are cut about so many times, and
# one step at most so many. More cuts narrow the gap, and cost time.
_CUTS = _MAX_STEPS // 8
_MOST_CUTS_PER_STEP = 4096

# The edge of the reachable set is returned as at most so many points, enough for a picture.
_EDGE_POINTS = 2000


class LinearPeak(NamedTuple):
    """An upper bound, inputs that all but attain it, and points (m, n) on the set's edge."""

    upper: float
    inputs: Inputs
    edge: np.ndarray


class _Recursion(NamedTuple):
    """e⁺ = transition·e + effects·(ν, δ₁ … δₚ), where δⱼ acts on one of p pieces of the step.

    Attributes:
        h: the length of a step.
        steps: how many are followed.
        transition: (n, n).
        effects: (n, 1 + p).
        pushes: (n, p), what δ = 1 on each piece adds before any correction; the latest first.
    """

    h: float
    steps: int
    transition: np.ndarray
    effects: np.ndarray
    pushes: np.ndarray


def linear_peak(dynamics: UnitDynamics, output: int) -> LinearPeak:
    """The peak of the error with the index ``output``."""
    n = dynamics.order
    recursion = _sampled(dynamics) if dynamics.h else _continuous(dynamics)
    terms = _terms(recursion)
    responses = terms[:, output]

    upper = abs(responses).sum()
    upper += _for_sign_changes(responses[:, 1:].ravel())
    if not dynamics.h:
        upper += _for_sign_changes(responses[:, 0])

    signs = np.sign(responses[::-1])
    pushes = signs[:, 1:] @ recursion.pushes.T
    inputs = Inputs(recursion.h, pushes, signs[:, 0], _errors(recursion, signs))

    generators = terms.transpose(0, 2, 1).reshape(-1, n)
    outline = _upper_edge(generators, output or n - 1)
    # `largest_miss` needs the point from which the next prediction misses most.
    misses_most = np.sign(generators @ coasting(n, dynamics.h)[0]) @ generators
    return LinearPeak(upper * (1 + _SPARE), inputs, np.vstack([outline, misses_most]))


def _sampled(dynamics: UnitDynamics) -> _Recursion:
    """The implicit step."""
    n = dynamics.order
    h = dynamics.h
    # The correction is g·w, and the miss is w + g₁·w.
    per_innovation = dynamics.correction_matrix(h).sum(axis=1)
    per_miss = per_innovation / (1 + per_innovation[0])
    correct = np.eye(n) - np.outer(per_miss, np.eye(n)[0])
    transition = correct @ coasting(n, h)

    log_poles = np.log(abs(np.linalg.eigvals(transition)) + TINY)
    steps = n + math.ceil(_HORIZON / _slowest_decay(log_poles))
    if steps > _MAX_STEPS:
        raise InputError(f"the response lasts over {_MAX_STEPS} steps; leave out dt")
    cuts = min(_CUTS // steps, _MOST_CUTS_PER_STEP)
    pushes = np.diff(pushed(n, np.linspace(0, h, cuts + 2)))
    return _Recursion(h, steps, transition, np.c_[-per_miss, correct @ pushes], pushes)


def _continuous(dynamics: UnitDynamics) -> _Recursion:
    """The exact solution over short steps, during which both inputs are constant."""
    n = dynamics.order
    field = np.eye(n, k=1) - np.outer(dynamics.gains, np.eye(n)[0])
    poles = np.linalg.eigvals(field)
    horizon = _HORIZON / _slowest_decay(poles.real)
    h = max(_STEP / abs(poles).max(), horizon / _MAX_STEPS)
    # ν and δ become two more states, which do not move.
    with_inputs = np.vstack([np.c_[field, -dynamics.gains, np.eye(n)[-1]], np.zeros((2, n + 2))])
    transition, effects = np.hsplit(expm(h * with_inputs)[:n], [n])
    return _Recursion(h, math.ceil(horizon / h), transition, effects, pushed(n, h)[:, None])


def _slowest_decay(exponents: np.ndarray) -> float:
    """The least rate at which modes with these real exponents (n,) die out."""
    if exponents.max() >= 0:
        raise InputError("these gains have no finite peak: the differentiator is unstable")
    return -exponents.max()


def _terms(recursion: _Recursion) -> np.ndarray:
    """(steps, n, 1 + p): transitionᵏ·effects for each age k. Each round doubles their number."""
    terms = recursion.effects[None]
    power = recursion.transition
    while len(terms) < recursion.steps:
        missing = recursion.steps - len(terms)
        terms = np.concatenate([terms, power @ terms[:missing]])
        power = power @ power
    return terms


def _for_sign_changes(response: np.ndarray) -> float:
    """What an input gains by switching within pieces, for a response's integrals (k,) over them.

    Where two neighbours differ in sign, half their difference is allowed. A response that is
    straight there gains at most half of that.
    """
    changes_sign = response[1:] * response[:-1] < 0
    return abs(np.diff(response))[changes_sign].sum() / 2


def _errors(recursion: _Recursion, inputs: np.ndarray) -> np.ndarray:
    """(steps, n): the errors from rest, for the inputs (steps, 1 + p)."""
    errors = inputs @ recursion.effects.T
    # Each row holds the effects of its last `covered` steps, and each round doubles that number.
    covered = 1
    power = recursion.transition
    while covered < recursion.steps:
        errors[covered:] += errors[:-covered] @ power.T
        power = power @ power
        covered *= 2
    return errors


def _upper_edge(generators: np.ndarray, row: int) -> np.ndarray:
    """(m, n): sums of ±generators (k, n) on the upper edge of their shadow on e₁ and e[row]."""
    # From the leftmost point on, the edge takes each generator twice, the steepest first.
    rightwards = np.where(generators[:, :1] < 0, -generators, generators)
    steps = rightwards[np.argsort(-np.arctan2(rightwards[:, row], rightwards[:, 0]))]
    edge = 2 * np.cumsum(np.insert(steps, 0, 0, axis=0), axis=0) - steps.sum(axis=0)

    # Keep points that are evenly spaced along it, with both axes scaled to the set's size.
    shown = [0, row]
    size = abs(edge).max(axis=0)[shown]
    length = np.append(0, np.cumsum(abs(steps[:, shown]) @ (1 / size)))
    evenly = np.linspace(0, length[-1], _EDGE_POINTS)
    return edge[np.unique(np.searchsorted(length, evenly))]
