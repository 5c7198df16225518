"""Invariant sets at order 3: stacks of convex slices."""
