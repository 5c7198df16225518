"""One sampling step, written once on scalars, for JAX and for plain Python floats."""
