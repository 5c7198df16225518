"""The certificate for a differentiator or a system, and a storage function."""

from hdiff_jax._core.arguments import output_index
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.files import Json
from hdiff_jax._gain.storage.base import Storage, is_built_in
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._proof.gain.certificate import Certificate, GainClaim
from hdiff_jax._proof.gain.system_certificate import SystemCertificate

from .exponents import simple_fraction
from .user_functions import recorded_storage, recorded_system

# The built-in families that the checker has too. It has none of them for one state.
_CHECKERS_FAMILIES = ("lyapunov", "spline", "polynomial")


def claim_of(
    system: AnySystem,
    storage: Storage,
    gamma: float,
    output: int | None = None,
    inputs: Inputs = "both",
) -> GainClaim:
    """The claim that this member of a family bounds the gain by γ.

    ``output`` and ``inputs`` are for a differentiator, as in `estimate_gain`.
    """
    family, params = _family_and_params(system, storage)
    if isinstance(system, Differentiator):
        return Certificate(
            gamma=gamma,
            d=system.d,
            alpha=tuple(system.alpha),
            L=system.L,
            storage=family,
            params=params,
            output=output_index(output, system.order),
            inputs=inputs,
        )
    equations = recorded_system(system)._asdict()
    p = str(simple_fraction(system.p))
    return SystemCertificate(gamma=gamma, p=p, storage=family, params=params, **equations)


def _family_and_params(system: AnySystem, storage: Storage) -> tuple[str, dict[str, Json]]:
    """The checker's own families go by name, and any other function as a program."""
    if is_built_in(storage) and storage.name in _CHECKERS_FAMILIES and system.order > 1:
        # A polynomial's stretch is part of its scales, and only says how they were chosen.
        params = {key: value for key, value in storage.params.items() if key != "stretch"}
        return storage.name, params
    return "program", recorded_storage(system, storage)
