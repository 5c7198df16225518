"""What the command keeps between runs: traced programs, and the code that XLA made of them.

Nothing here imports JAX before it must, as JAX reads its settings when it is first imported.
"""

from .programs import cached_jit
from .settings import compile_quickly, use_compilation_cache

__all__ = ["cached_jit", "compile_quickly", "use_compilation_cache"]
