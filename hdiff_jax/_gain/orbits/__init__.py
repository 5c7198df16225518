"""Periodic orbits of the error dynamics, and the search for the worst one."""
