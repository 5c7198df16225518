"""Weighted homogeneity: signed powers, dilations, norms and spheres."""
