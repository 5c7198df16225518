"""A design as a C header or a MATLAB function.

The code is written out in `templates`, and these modules fill in a design's numbers.

- `template`: how a template is filled, and how a number is written.
- `c` and `matlab`: `export_c` and `export_matlab`. `arguments` has the checks that they share.
- `general_step`: the numbers of the step for any dt, which is that of `_signals.step`.
- `tables` and `fixed_step`: the tables and the other numbers of the C step for one dt.
"""
