"""The proved peak of a fixed-step C header."""
