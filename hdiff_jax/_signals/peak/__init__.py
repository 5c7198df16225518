"""The peak error: the largest error for |noise| ≤ N and |n-th derivative| ≤ D.

It is bracketed from above by a set that the error cannot leave, and from below by an input that
attains an error. Nothing here is trusted: a set counts as proved once `_proof.peak` has checked it,
and a sampled input counts for what the real step makes of it. docs/peak.md has the theorem.

Begin with `unit_dynamics`, which defines the words. Then, from the top down:

- `peak_error`, `result`: the public function, and what it returns.
- `limits_and_units`: the problem, and its change to units in which N = D = 1.
- `brackets`: which upper bound goes with which search, and how they are refined.
- `order2/`, `order3/`: the invariant sets. `ragged` is a helper of both.
- `attained/`: the searches for inputs.
- `l1_norms`: both bounds at once, for d = 0.
- `floors`: what no differentiator can beat.
- `moving_start`, `tracking_limit`: what a design needs so that the bound holds for it.

Two more build on the sets at order 2: `least_peak` tunes gains, and `header/` bounds exported C.
"""
