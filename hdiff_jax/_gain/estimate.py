from .._estimate import estimate_gain  # noqa: F401
from .._upper.result import RTOL_RANGE  # noqa: F401
