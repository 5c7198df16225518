"""The gain from above: the search of the sphere, and the convex programme for V."""
