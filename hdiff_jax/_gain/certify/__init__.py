"""From a search to a claim for the checker. Nothing here is trusted.

``certify`` runs the search and the proof, and ``claims`` makes the certificate. A user's own
function goes into it as a list of operations, which ``user_functions`` gets in two steps:

- ``trace`` runs the function on the symbolic numbers of ``tape`` and ``angle``, with the meaning
  that ``primitives`` gives to each of JAX's operations;
- ``exponents`` turns its rounded exponents into fractions for which it is exactly homogeneous.
"""

from .certify import certify as certify
