"""A searched bound on the gain, put to both of the tries of `adversary`."""

from typing import NamedTuple

import hdiff_jax as hd

from .adversary import Model, Slopes, attained_gain, error_model, needed_gain, slopes_of

# A bound is beaten if it is passed by more than rounding, or than the error of a simulation.
NEEDED_SLACK, ATTAINED_SLACK = 1e-7, 1e-3


class Claim(NamedTuple):
    """The gain of ``model`` is at most ``gamma``, as V shows if its ``slopes`` are given out."""

    gamma: float
    model: Model
    slopes: Slopes | None = None


class Outcome(NamedTuple):
    """What the adversary reached, as shares of the bound; 0 where it did not try."""

    needed: float
    attained: float

    @property
    def beaten(self) -> bool:
        return not (self.needed <= 1 + NEEDED_SLACK and self.attained <= 1 + ATTAINED_SLACK)


def challenge(claim: Claim, simulate: bool = True) -> Outcome:
    """Try both ways to beat the claim."""
    needed = needed_gain(claim.model, claim.slopes) if claim.slopes else 0.0
    attained = attained_gain(claim.model) if simulate else 0.0
    return Outcome(needed / claim.gamma, attained / claim.gamma)


def claim_of(result: hd.GainEstimate, model: Model | None = None) -> Claim:
    """What an estimate says. One for a `System` needs its ``model``."""
    model = model or error_model(result.system, result.output, result.inputs)
    return Claim(float(result.gamma_hat), model, slopes_of(result.storage, result.system))
