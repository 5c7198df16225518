"""The homogeneous L2 gain: from above by a storage function, from below by an input."""
