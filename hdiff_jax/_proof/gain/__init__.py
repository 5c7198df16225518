"""Claims about the homogeneous L2 gain, and the inequalities that prove them."""
