"""What the command keeps between runs, and how it has XLA compile."""

import os


def use_compilation_cache() -> None:
    """Keep compiled code between runs. JAX reads these variables when it is first imported."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.path.join(home, "hdiff_jax")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def compile_quickly() -> None:
    """Choose XLA's older code generator: it compiles 2.4 times faster and runs 1.5 times slower.

    An unknown flag aborts the process, so it is set only for the release known to have it.
    """
    from importlib.metadata import version

    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
