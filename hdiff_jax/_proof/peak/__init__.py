"""Claims about the peak error, and the proofs that no admissible input leaves their sets.

- At order 2: ``certificate`` (the claim); ``polygon`` (its set) and ``corrections`` (what the
  differentiator does to an error); ``invariance`` and ``below_edge`` (the prover). A claim without
  a set has the prover ``norm_inequality``.
- For a fixed-step C header, after those: ``header_certificate``, ``header_tables``, ``rounding``
  and ``header_invariance``.
- At order 3: ``sliced_certificate``, ``sliced_step``, ``sliced_geometry`` and
  ``sliced_invariance``.
"""

from hdiff_jax._pickles import find_moved


def __getattr__(name: str) -> object:
    """For old pickles."""
    return find_moved(__name__, name)
