"""Gains from a recording."""
