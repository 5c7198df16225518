"""One sampling step, written once on scalars, for JAX and for plain Python floats.

The plain step:

- `scalars`: how one source serves both kinds of number.
- `law`: the scalar equation to which backward Euler comes down, and its root.
- `polynomial`: the states as a polynomial, which predicts and gives the derivatives.
- `state`: what a differentiator remembers, and the rules that its design sets.
- `euler`: forward and backward Euler.
- `step`: `advance`, which takes one sample. It is where the parts meet.

What a design may add to it:

- `tracking`: a quick start, and a gate against glitches.
- `start`: the moving start, after which a peak bound holds.
- `uneven`, `covariance` and `kalman`: when steps count as uneven, and the gains for those.

`options` checks the arguments that every way of running the step takes. The templates in
`export/templates` repeat the step in C and MATLAB, so a change here must be made there too.
"""
