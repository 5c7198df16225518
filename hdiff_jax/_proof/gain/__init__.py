"""Claims about the homogeneous gain, and the inequalities that prove them.

``dissipation`` has what both provers share. For a differentiator read ``certificate``,
``inequality``, ``value_function`` and ``noise_price``; for a user's system, ``system_certificate``
and ``system_inequality``.
"""
