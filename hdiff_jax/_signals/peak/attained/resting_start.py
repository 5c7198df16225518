"""Witnesses from rest at order 2: which search is used for which step.

Short steps are traced backwards from points just under the set's top, and long ones are searched
forwards with a beam. For steps in between, and in continuous time, the beam is tried if the orbits
traced backwards fall short.
"""

import numpy as np

from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.result import PeakWitness
from hdiff_jax._signals.peak.unit_dynamics import Tick

from .backwards import backward_step, orbit_from_rest
from .beam import beam_search
from .target import Target
from .witness import witness_from_rest

# Orbits are traced backwards if the motion time has more than so many steps. With fewer, δ = ±1
# for whole steps is too coarse a choice.
_FEWEST_BACKWARD_STEPS = 30
# A beam is too slow if the motion time has more than so many samples.
_MOST_BEAM_STEPS = 300

# How far under the top the orbits end, in units of rtol. The top itself cannot be reached, since
# the set has a margin. The later ones miss the tolerance, but still give a lower bound.
_GAPS = np.array([0.3, 0.5, 0.7, 0.9, 1.3, 2, 3, 5])
# The beam stops at this gap, in units of rtol. The rest is room for its run to lose in the replay.
_BEAM_GAP = 0.7


def witnesses_from_rest(
    problem: PeakProblem, target: Target, upper: float, known: float, rtol: float, tick: Tick
) -> list[PeakWitness]:
    """Witnesses of large errors; the searches end at one within ``rtol`` of the bound ``upper``.

    The error ``known`` has been attained already. Both are in the signal's units.
    """
    h = target.dynamics.h
    enough = upper / (1 + rtol)
    witnesses = []
    if h < target.motion_time / _FEWEST_BACKWARD_STEPS:
        for gap in rtol * _GAPS:
            if known >= min(enough, upper / (1 + gap)):
                break
            inputs = orbit_from_rest(target, target.below_top(gap), backward_step(target, rtol))
            if inputs is not None:
                witness = witness_from_rest(problem, inputs)
                witnesses.append(witness)
                known = max(known, witness.final_error(problem.output))
            tick()

    too_short_for_beam = 0 < h < target.motion_time / _MOST_BEAM_STEPS
    if known < enough and not too_short_for_beam:
        goal = upper / (1 + _BEAM_GAP * rtol) / problem.output_unit
        witnesses.append(witness_from_rest(problem, beam_search(target, goal, tick)))
    return witnesses
