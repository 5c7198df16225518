from ._differentiator import Differentiator as Differentiator
from ._errors import ConvergenceError as ConvergenceError
from ._errors import InputError as InputError
from ._homogeneous.algebra import dilate as dilate
from ._homogeneous.algebra import homogeneous_norm as homogeneous_norm
from ._homogeneous.algebra import signed_power as signed_power
