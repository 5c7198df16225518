"""The analysis of a homogeneous system in continuous time: its L2 gain and its settling time.

In the order in which to read them:

- `systems`: a differentiator's errors or a user's `System`, as one `Problem` for all that follows.
- `storage`: the families of functions V that show a bound.
- `upper`: the bound γ̂ that one V shows, found by search, and the best V of a family.
- `lower`: periodic inputs that attain a gain.
- `tuning`: the parameters with the least γ̂.
- `estimate` and `bracket`: the entry points for one bound, and for both.
- `certify`: from a searched bound to a claim for the checker in ``_proof``.
- `sweep`: γ̂ over a grid, on many cores and machines.
- `settling`: the time to reach zero, from both sides.
- `simulation`: the paper's Euler simulation.
"""
