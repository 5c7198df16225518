from .._systems.problem import Inputs  # noqa: F401
