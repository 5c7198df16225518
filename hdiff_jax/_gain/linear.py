from .._systems.linear import hinf_norm, linear_peak  # noqa: F401
