"""Working with JAX's traces: reading a user's function, and running ours plain or traced."""
