"""A design as a C header or a MATLAB function."""
