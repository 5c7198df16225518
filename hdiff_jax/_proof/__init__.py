"""Proved bounds, in Arb ball arithmetic. This package is all that a proof trusts.

A referee reads, in this order:

- for every claim: ``claim`` (the file), ``affine`` (enclosures), ``subdivision``, ``workers`` and
  ``checker`` (the covering by boxes, and the verdict);
- for a gain: ``parameters``, ``families``, ``polynomial`` and ``program`` (V and its gradient) and
  ``dissipation``; then ``certificate`` and ``inequality`` for a differentiator, or ``system`` and
  ``system_inequality``;
- for a settling time: the same as for a gain up to ``dissipation``, then ``settling`` and
  ``settling_inequality``;
- for a peak error: the modules named ``peak``.

These import neither JAX nor NumPy. ``_certify`` lies outside, and nothing that it finds is trusted.
"""

# The default budget: a minute or so, and twenty times what a spline fitted to 1e-4 needs.
MAX_BOXES = 1_000_000
# The same where boxes may have three dimensions: thirty times what a polynomial of degree 30 needs.
LONG_MAX_BOXES = 10_000_000
