"""A differentiator in physical units, and its file."""
