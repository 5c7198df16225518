"""The innovation that drives the error hardest, or least, across a straight edge.

The symbols are those of `unit_dynamics`. Take an edge in the direction (along, up). An innovation w
moves the error across it at the rate

    up·k₁⌈w⌋^p₁ − along·k₂⌈w⌋^p₂,        p₁ = 1/(1 − d),  p₂ = (1 + d)/(1 − d).

Over a range of w, that is largest at an end of the range, at the cusp w = 0, or where its
derivative is zero: |w|^(−d/(1 − d)) = |along|·k₂·(1 + d) / (|up|·k₁).
"""

import numpy as np

from hdiff_jax._signals.peak.unit_dynamics import TINY, UnitDynamics

# At d = 0 the rate is linear in w. Dividing by this in place of −d sends w to 0 or to infinity.
_NEARLY_ZERO = 1e-9


def log_stationary_innovation(
    dynamics: UnitDynamics, along: float | np.ndarray, up: np.ndarray
) -> np.ndarray:
    """(m,): log |w| for edges in the directions (m,). It can be huge; clip it before `exp`."""
    d = dynamics.d
    k1, k2 = dynamics.gains
    ratio = abs(along) * k2 * (1 + d) / (abs(up) * k1 + TINY)
    return np.log(ratio + TINY) * (1 - d) / (-d or _NEARLY_ZERO)
