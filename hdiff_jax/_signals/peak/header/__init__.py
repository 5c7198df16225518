"""The proved peak of a fixed-step C header, with its tables and its rounding.

- `ranges`: the speeds and samples for which the bound is claimed.
- `claim`: an invariant set with room for the header's errors in those ranges, and its proof.
"""
