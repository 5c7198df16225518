"""Gains in physical units: from bounds on the signal, or fitted to a recording."""
