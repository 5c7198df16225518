"""The analysis of a homogeneous system in continuous time: its L2 gain and its settling time."""
