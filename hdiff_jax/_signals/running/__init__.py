"""Running the step over samples: in a Python loop, or in JAX.

- `traced`: the arithmetic of the step in JAX, and `stepper` for a user's own JAX code.
- `stream`: `Stream`, which keeps its own state. One sample runs in plain Python.
- `blocks`: a chunk of samples in compiled code, for `Stream.process`.
- `kernel`: how such a loop is compiled to run fast. The fit uses it too.
"""
