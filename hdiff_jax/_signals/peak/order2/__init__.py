"""Invariant sets at order 2: polygons in the plane of the two errors."""
