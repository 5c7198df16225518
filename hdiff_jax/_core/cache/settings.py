"""The command's settings for JAX, which are made before JAX is imported."""

import os

from . import programs
from .folder import own_folder

_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def use_compilation_cache() -> None:
    """Keep traces and compiled code in our folder of the user's cache, if it can be used.

    A user who has given JAX a folder gets the compiled code there. Other programs may share that
    folder, so it is left to JAX alone. An empty name turns all caching off.
    """
    if os.environ.get(_JAX_FOLDER) == "":
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    programs.folder = own_folder()
    if programs.folder is not None:
        os.environ.setdefault(_JAX_FOLDER, str(programs.folder))


def compile_quickly() -> None:
    """Choose XLA's older code generator: a first ``estimate_gain`` is 1.5 times faster with it.

    An unknown flag aborts the process, so it is set only for the release known to have it.
    """
    from jaxlib.version import __version__

    if __version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
