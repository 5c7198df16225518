"""The constants of the general step, which takes any dt: for `templates/step.h` and `step.m`.

Those templates repeat `_signals.step` in C and in MATLAB, and it explains each of these numbers.
"""

from collections.abc import Sequence
from typing import TypeAlias

from hdiff_jax._signals.design.design import Design, rules_of
from hdiff_jax._signals.step.law import MAX_NEWTON_STEPS, plain_law
from hdiff_jax._signals.step.polynomial import known_weight
from hdiff_jax._signals.step.scalars import Scalar
from hdiff_jax._signals.step.start import BEND_MARGIN, SAME_STEP, StartRule
from hdiff_jax._signals.step.tracking import (
    GATE_DECAY,
    GATE_MARGIN,
    Tracking,
    first_watch,
    memory_length,
    ratios,
)
from hdiff_jax._signals.step.uneven import FIRST_JITTER, MEMORY_JITTER, UnevenRule, step_wait

from .template import Constants, Literals

# Constants before they are written as text. A sequence becomes the entries of an array.
_Values: TypeAlias = dict[str, Scalar | Sequence[Scalar]]


def step_constants(design: Design, literal: Literals, infinity: str) -> Constants:
    """The constants for a design. ``infinity`` is the language's word for it."""
    rules = rules_of(design)
    constants: Constants = {"max_steps": MAX_NEWTON_STEPS}
    values: _Values = plain_law(design.differentiator, literal.limits)._asdict()
    values["known_weights"] = [known_weight(design.order, j) for j in range(design.order)]
    if rules.tracking is not None:
        values |= _tracking_values(rules.tracking, design.differentiator.order)
        constants["first_count"] = infinity if rules.tracking.from_rest else "1"
    if rules.uneven is not None:
        values |= _uneven_values(rules.uneven)
    if rules.start is not None:
        values |= _start_values(rules.start)
        constants["proved"] = int(rules.start.proved)
    for key, value in values.items():
        constants[key] = literal(*value) if isinstance(value, Sequence) else literal(value)
    return constants


def first_gate(tracking: Tracking, states: int) -> float:
    """The gate after the first sample. Exported code only stores that sample, and begins there."""
    gate = float(first_watch(tracking, states, 0.0).gate)
    return max(GATE_DECAY * gate, tracking.limit)


def _tracking_values(tracking: Tracking, states: int) -> _Values:
    return {
        "limit": tracking.limit,
        "usual": tracking.usual,
        "memory": tracking.memory,
        "gate_decay": GATE_DECAY,
        "gate_margin": GATE_MARGIN,
        "first_gate": first_gate(tracking, states),
        "ratios": ratios(states),
    }


def _uneven_values(rule: UnevenRule) -> _Values:
    states = len(rule.prior)
    return {
        "uneven_rate": rule.rate,
        "uneven_dt": rule.dt,
        "jitter": rule.jitter,
        "first_jitter": FIRST_JITTER,
        "memory_jitter": min(rule.jitter, MEMORY_JITTER),
        "prior": rule.prior,
        "whole_wait": memory_length(states),
        "step_wait": step_wait(states),
        # The columns of U one after the other, each with its 1.
        "noise_u": [entry for column in rule.noise.u for entry in (*column, 1.0)],
        "noise_d": rule.noise.d,
    }


def _start_values(rule: StartRule) -> _Values:
    return {
        "start_span": rule.start.span,
        "start_noise": rule.start.noise,
        "start_bound": rule.start.bound,
        "start_miss": rule.start.miss,
        "start_dt": rule.dt,
        "start_pause": rule.pause,
        "bend_margin": BEND_MARGIN,
        "same_step": SAME_STEP,
    }
