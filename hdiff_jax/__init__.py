"""Analyse, tune and run homogeneous differentiators.

The public names are listed in ``__init__.pyi`` and load on first use, so that importing the
package changes no setting and ``hdiff --help`` answers at once.
"""

import lazy_loader

from ._pickles import register_old_modules as _register_old_modules

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_register_old_modules()
