"""Differentiators on sampled signals: designing, fitting, running, bounding and exporting them.

In the order in which to read them:

- `samples`: what users pass as samples and times, turned into checked arrays.
- `step`: what happens at one sample. It is all the mathematics of a running differentiator.
- `design`: `Design`, which holds the gains and the rules of the step for one sensor.
- `running`: the step in a loop, as `Stream` and `stepper`.
- `fitting`: a design from a recording.
- `differentiate`: one call for arrays, which fits a design if it is given none, and runs it.
- `peak`: the largest error of a design, given bounds on the noise and on the motion.
- `from_bounds`: a design from such bounds.
- `export`: a design as C or MATLAB code.
"""
