"""Running a design on sampled signals: the discrete step, streams and exported code."""
