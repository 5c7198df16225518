"""Figures and benchmarks. Run each from the checkout: ``python -m experiments.NAME``."""
