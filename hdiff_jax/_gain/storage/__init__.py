"""Storage functions V, from which the upper bounds on the gain come.

- ``base`` is the interface, `Storage`. Read it first.
- The families are ``lyapunov``, ``network``, ``spline`` and ``polynomial``, the last of which uses
  ``monomials``. They use nothing that a user's family cannot.
- ``families`` turns an argument into a `Storage`. ``checks`` and ``continuity`` test a user's own.
"""
