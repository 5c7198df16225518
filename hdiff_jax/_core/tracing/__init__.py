"""Working with JAX's traces.

- Of our own functions: ``staging`` runs one code plain or traced, and ``first_order`` refuses
  second derivatives that would be wrong.
- Of a user's: ``traces`` reads one, ``switches`` finds its cusps, ``user_code`` notices when it has
  changed, and ``static`` hides the leaves of its parameters that are not numbers.
"""
