"""Proved bounds on the gain at order 2, in Arb ball arithmetic.

A referee reads, in this order: ``certificate`` (the claim), ``affine`` (enclosures), ``families``
(V and its gradient), ``inequality`` (J over a box) and ``checker`` (the subdivision). These import
neither JAX nor NumPy. ``certify`` lies outside, and nothing that it finds is trusted.
"""

# The default budget: a minute or so, and twenty times what a spline fitted to 1e-4 needs.
MAX_BOXES = 1_000_000
