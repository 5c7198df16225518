"""What the optimiser of orbits minimises: −log gain², with two small penalties.

The gain is the same on every dilation of an orbit, so its maxima are not isolated. The first
penalty, on the *scale* log(supplied/duration), picks the dilation of unit input power.

The gain comes from a quadrature. An optimiser would grow one cell over a kink of |ν| to profit from
its error, about 0.3·share² of the loss for a cell with that *share* of the duration. The second
penalty makes long cells cost more than that.
"""

import numpy as np

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

from .motion import Motion
from .orbits import Orbits, packed_gradient

# The factor on scale². Nothing pulls the other way, so it can be weak.
_SCALE_PULL = 1e-2
# A cell is free of charge up to this many times the mean share.
_LONGEST = 3.0
# The factor on the square of any share beyond that: well above the 0.3 that could be gained.
_LENGTH_CHARGE = 2.0


def loss(
    problem: DifferentiatorProblem, x: np.ndarray, mirrored: np.ndarray, smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """The loss (orbits,) of the packed orbits x (orbits, variables), and its gradient in x."""
    orbits = Orbits.unpack(x, mirrored)
    motion = Motion(problem, orbits, smoothing)
    duration = motion.duration[:, None]
    scale = np.log(motion.supplied / motion.duration)
    shares = orbits.lengths / duration
    excess = np.maximum(shares - _LONGEST / orbits.cells, 0)
    penalties = _SCALE_PULL * scale**2 + _LENGTH_CHARGE * (excess**2).sum(axis=1)
    value = penalties - 2 * np.log(motion.gain)

    # A name d_x stands for the derivative of the loss in x.
    d_scale = 2 * _SCALE_PULL * scale
    gradient = motion.adjoint((1 + d_scale) / motion.supplied, 1 / motion.delivered).gradient
    d_shares = 2 * _LENGTH_CHARGE * excess
    # A longer cell also lengthens the duration, which lowers the scale and every share.
    d_log_duration = -(d_scale + (d_shares * shares).sum(axis=1))
    d_lengths = gradient.lengths + (d_shares + d_log_duration[:, None]) / duration
    return value, packed_gradient(gradient._replace(lengths=d_lengths), x)
