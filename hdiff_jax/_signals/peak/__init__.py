"""The peak error under bounded noise and a bounded n-th derivative. Inside, N = D = 1."""
