"""Claims about the peak error, and the proofs that their sets are invariant."""
