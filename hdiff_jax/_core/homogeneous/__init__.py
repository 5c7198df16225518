"""Weighted homogeneity, and maximising over a sphere.

- ``algebra``: signed powers, dilations and homogeneous norms; ``signal_norms`` for sampled signals.
- ``sphere``: the surfaces on which a homogeneous function is known entirely, and meshes of them.
- ``ascent`` finds the peaks of functions on such a mesh, with the steps of ``climb``.
- ``zoom`` finds the peak along a line.
"""
