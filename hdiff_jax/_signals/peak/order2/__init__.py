"""Upper bounds at order 2: polygons in the plane of (e₁, e₂) that the error cannot leave.

Read in this order:

- `polyline`: how a set is stored, and the geometry on it.
- `stationary`: the innovation that drives the error hardest across an edge.
- `marching`: the set in continuous time.
- `polygon_image`: what one implicit step makes of a set.
- `polygon_iteration`: the set with sampling, by repeating that step.
- `invariant_set`: which of those methods is used, and from which start.
- `proved_bound`: the set as a claim, which the checker proves. Nothing before it is trusted.
"""
