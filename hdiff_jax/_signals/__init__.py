"""Differentiators on sampled signals: designing, fitting, running, bounding and exporting them."""
