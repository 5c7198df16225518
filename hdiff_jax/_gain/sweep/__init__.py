"""Sweeps: the bound γ̂ at every *point* of a grid of parameters, computed in *chunks* of points.

Read in this order:

- ``sweep`` is the entry point. It makes a ``plan`` (with ``planning``, ``parameters`` and
  ``size``), and ``schedule`` fills a ``table`` for it.
- An *engine* computes the chunks. ``searches`` is for a given storage function. ``fits`` runs
  ``point_fit`` in worker processes, and ``traced_fits`` makes many convex fits one program.
- ``folder`` keeps finished chunks for a resumption, and ``identity`` says whose they are.
- ``group`` shares a sweep among processes, which ``launch`` and ``addresses`` have connected.
"""
