"""Claims about the settling time, and the inequalities that prove them."""
