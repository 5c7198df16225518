"""Upper bounds at order 3: sets of errors whose slices at each e₁ are convex polygons.

Read in this order:

- `slices`: how a set is stored, and where its knots and normals are put.
- `enclosure`: how to fit such a set round points.
- `slice_moves`: the image of a set whose slices are moved, as such points.
- `input_effects`: the moves that δ and the corrections make.
- `slice_image`: what one implicit step makes of a set.
- `slice_iteration`: repeating that step, until a set has settled or holds its own image.
- `reachable`: an estimate of the reachable set, and from it a bound without a proof.
- `sliced_claims`: invariant sets as claims for the checker. Nothing before it is trusted.
"""
