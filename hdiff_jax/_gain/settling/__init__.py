"""The settling time: a slow run bounds it from below, and a Lyapunov function T from above.

Read in this order:

- ``settle`` is the entry point. ``arguments`` checks its input, and ``result`` and ``settling_run``
  hold its answer.
- ``dilation`` defines the terms that all modules use: scaled state, unit vector and size.
- ``inclusion`` evaluates the system under its disturbances, from what ``equations`` has recorded.
- ``candidates`` pairs ever slower runs with ever smaller functions T. ``_proof`` has the last word.
- ``lyapunov_programme`` is the linear programme for T on finitely many states.

Two states are reduced to a ``circle``. The runs come from ``crossings``, ``policy`` and
``slowest``, and T from ``spline_fit``.

For three states the runs come from ``feedback``, and T from ``valleys``, ``polynomial_passes`` and
``polynomial_fit``.
"""
