"""Default parameters, kept free of JAX so that the command line can show them at once."""

import math

DEGREE = -0.5

# The search for the gain covers a sphere, which at a fifth order would need millions of states.
MAX_GAIN_ORDER = 4

# Order 2 is the example of Voß, Moreno and Reger, and order 3 extends it. Orders 4 and 5 are
# Levant's gains for d = -1, which are also Hurwitz at d = 0.
ALPHA: dict[int, tuple[float, ...]] = {
    2: (3.0, 1.5 * math.sqrt(3.0)),
    3: (3.0, 1.5 * math.sqrt(3.0), 1.1),
    4: (3.0, 4.16, 3.06, 1.1),
    5: (5.0, 10.03, 9.30, 4.57, 1.1),
}
