"""Lowering γ̂ with optax: the variables, the smoothed maximum and the loop."""
