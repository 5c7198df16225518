"""Differentiators on sampled signals: design, running, fitting and export."""
