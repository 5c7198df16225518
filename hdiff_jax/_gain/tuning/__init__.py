"""Minimising the gain over the differentiator and the storage function."""
