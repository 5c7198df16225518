"""Fitting a linear family of storage functions by cutting planes."""
