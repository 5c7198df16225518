"""Recordings in text tables, as people and their programs save them."""
