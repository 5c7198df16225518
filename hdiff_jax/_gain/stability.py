from .._systems.stability import instability  # noqa: F401
