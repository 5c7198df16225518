"""Gains from a recording. `fit` goes through these stages, and is the module to read first.

1. The recording is put in one piece: `timing` tells what its steps are like, `wrapping` whether it
   wraps, and `moves` and `cleaning` take out its faults. `known_input` takes out a known motion,
   and `checks` warns of what was found.
2. `excerpt` picks the samples to fit on, and their target. Without a reference that is the slope of
   a smoothing `spline`. `smoother` finds it, with `width` and `hum` to choose how smooth it is.
3. `choice` tries orders. For each, `descent` minimises the error of `loss` with `lbfgs`, and on
   uneven steps `bandwidth` fits the gains for those.
4. `calibration` sets the thresholds of the tracking logic, and `lag` measures the result.

Two modules serve `differentiate`: `offline` returns the spline itself, and `run_checks` compares a
design and its estimates with the samples.
"""
