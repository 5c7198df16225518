"""The settling time. ``settle`` is the entry point, and ``inclusion`` holds the system.

- Slow runs: ``circle``, ``cells`` and ``slowest`` for two states, and ``stepped`` for three.
- Lyapunov functions, by ``programme``: ``knots`` for two states, and ``sphere`` and ``degrees``
  for three.
- ``search`` pairs the two, and ``_proof`` has the last word.
"""
