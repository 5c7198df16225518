from .._systems.scope import check_degree, output_index  # noqa: F401
from .._systems.scope import problem_of as system_of  # noqa: F401
