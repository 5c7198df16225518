"""Proved bounds, in Arb ball arithmetic. This package is all that a proof trusts.

A *claim*, or certificate, is data: a bound, and the function or the set that is to show it. Its
*prover* turns it into inequalities on a domain, and the checker covers that domain with boxes on
which Arb shows them. Provers import their claims, and never the other way round.

For every claim, a referee reads in this order:

1. ``claim``, ``certificate_file`` and ``entries``: a claim, its file, and the checks on it;
2. ``provers``: the table of all kinds of claim, each with its prover;
3. ``subdivision``, ``workers`` and ``checker``: the covering by boxes, and the verdict;
4. ``conversions``: which real number a float of the claim stands for.

For a peak error, go on with ``peak/``. For a gain or a settling time, go on with:

5. ``affine``: enclosures of functions on a box;
6. ``program``, ``evaluation`` and ``equations``: a user's functions and systems, as data;
7. ``storage/``: the function V and its gradient;
8. ``gain/`` or ``settling/``.

Each folder's ``__init__.py`` gives the order within it. Nothing here imports JAX or NumPy. The
searches that propose claims lie outside, and nothing that they find is trusted.
"""

# `Claim.load` reads every kind, whichever of the modules its caller has imported.
from . import provers as provers
