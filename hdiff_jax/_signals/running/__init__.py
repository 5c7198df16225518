"""Running the step over samples: in a Python loop, or in JAX."""
