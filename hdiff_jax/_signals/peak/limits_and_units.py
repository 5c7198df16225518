"""A design with its two input bounds: what is refused, units, proofs, and runs."""

import dataclasses
import math

import numpy as np

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.peak.certificate import PeakCertificate
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.running.stream import Stream

from .result import PeakWitness
from .unit_dynamics import MAX_STEPS, Inputs, UnitDynamics, coasting

# Landau's constants on the half-line for each derivative, rounded down.
_FLOORS = {2: (1, 2), 3: (1, 3.1201, 2.8844), 4: (1, 4.288, 5.749, 3.707)}
# The range of the i-th root of each gain, and of the step, in units in which N = D = 1.
_WIDEST = 1e4


def noise_bound(noise: float | None, quantum: float | None) -> float:
    """N: the noise, and half a quantum for rounding to the nearest."""
    if noise is None and quantum is None:
        raise InputError("give the noise, which is the largest measurement error, or a quantum")
    rounding = 0.0 if quantum is None else positive("quantum", quantum) / 2
    return rounding + (0.0 if noise is None else positive("noise", noise))


def secant_edge(span: float) -> np.ndarray:
    """The two upper corners of the errors that a secant over this time leaves, as e₁ + i·e₂."""
    return np.array([complex(-1, span / 2), complex(1, 2 / span + span / 2)])


@dataclasses.dataclass(frozen=True)
class PeakProblem:
    """The error of derivative ``output``, for |ν| ≤ ``noise`` and |δ| ≤ ``bound``."""

    design: Design
    noise: float
    bound: float
    output: int

    def __post_init__(self) -> None:
        design, d, gains = self.design, self.design.differentiator.d, self.design.gains
        if design.method != "implicit" or design.filter_order:
            raise InputError("the peak is known only for the implicit step without filtering")
        if d != 0 and design.order > 3:
            raise InputError(f"at order {design.order} the peak is known only for d = 0")
        if d == -1 and gains[-1] <= self.bound:
            raise InputError(
                f"these gains have no finite peak: at d = -1 the last gain, {gains[-1]:g}, must "
                f"exceed the bound {self.bound:g}, or the signal can outrun the estimate"
            )
        rates = self.model.gains ** (1 / np.arange(1, design.order + 1))
        if not (rates.min() > 1 / _WIDEST and max(*rates, self.model.h) < _WIDEST):
            raise InputError(
                f"the gains or dt are over {_WIDEST:g} times too fast or slow for this noise and "
                f"bound, whose time scale is {self.time:.3g}; check the units"
            )

    @property
    def time(self) -> float:
        """T = (N/D)^(1/n)."""
        return self.noise ** (1 / self.design.order) / self.bound ** (1 / self.design.order)

    @property
    def units(self) -> np.ndarray:
        """Of the signal and of each derivative."""
        return self.noise / self.time ** np.arange(self.design.order)

    @property
    def model(self) -> UnitDynamics:
        differentiator = self.design.differentiator
        with np.errstate(all="ignore"):
            rate = self.time * np.float64(self.noise) ** (
                differentiator.d / differentiator.weights[0]
            )
            gains = differentiator.gains * rate ** np.arange(1, self.design.order + 1)
        return UnitDynamics(differentiator.d, gains, (self.design.dt or 0) / self.time)

    @property
    def span(self) -> float | None:
        """The time of a moving start's reset, which comes at the sample nearest to its span."""
        start, dt = self.design.moving_start, self.design.dt
        if start is None or dt is None:
            return start and start.span
        return dt * max(math.ceil(start.span / dt - 0.5), 1)

    @property
    def held(self) -> np.ndarray | None:
        """The upper edge of the errors that a moving start can leave, in normalised units."""
        return None if self.span is None else secant_edge(self.span / self.time)

    @property
    def floor(self) -> float | None:
        if (constants := _FLOORS.get(self.design.order)) is None:
            return None
        # Twelve digits, so that 2√(0.01·4) is not printed as 0.399999.
        return float(f"{constants[self.output] * self.units[self.output]:.12g}")

    @property
    def exact_floor(self) -> float | None:
        """2√(2ND), for the speed at order 2 and d = −1."""
        if (self.design.order, self.output, self.design.differentiator.d) != (2, 1, -1):
            return None
        return float(f"{2 * math.sqrt(2) * self.units[1]:.12g}")

    def certificate(self, chain: np.ndarray, peak: float | None = None) -> PeakCertificate:
        """The claim for a set, or without one for a ``peak`` at d = 0."""
        e1, first = np.unique(chain.real * self.units[0], return_index=True)
        e2 = np.maximum.reduceat(chain.imag, first) * self.units[1] if len(e1) else e1
        return PeakCertificate(
            peak=peak or (e1, e2)[self.output].max(),
            d=self.design.differentiator.d,
            gains=tuple(self.design.gains),
            noise=self.noise,
            acceleration=self.bound,
            dt=self.design.dt,
            output=self.output,
            span=self.span,
            e1=tuple(e1.tolist()),
            e2=tuple(e2.tolist()),
        )

    def run(self, inputs: Inputs) -> PeakWitness:
        """The signal that these inputs stand for, up to its largest error."""
        n, model = self.design.order, self.model
        # The signal rests until well after a moving start's reset, which then changes nothing.
        rest = [0] * (1 + math.ceil(2 * (self.span or 0) / self.time / inputs.h))
        pushes, noise, errors = (np.insert(x, rest, 0, axis=0) for x in inputs[1:])
        truth, coast = np.zeros_like(pushes), coasting(n, inputs.h)
        for i in reversed(range(n)):
            truth[1:, i] = np.cumsum(truth[:-1] @ coast[i] - pushes[1:, i])
        # In continuous time, a dilation brings a noise that is a little too large within bounds.
        shrink = 1 if model.h else max(abs(noise).max(), 1) ** (-1 / model.weights[0])
        units = self.units * shrink ** model.weights[:-1]
        truth, measured = truth * units, (truth[:, 0] - noise) * units[0]
        if model.h:
            plain = Design(self.design.differentiator, dt=self.design.dt)
            errors = Stream(plain).process(measured) - truth
        else:
            errors = errors * units
        t = (self.design.dt or inputs.h * self.time * shrink**-model.d) * np.arange(len(truth))
        end = abs(errors[:, self.output]).argmax() + 1
        return PeakWitness(
            *(x[:end] for x in (t, truth[:, 0], truth[:, self.output], measured, errors))
        )

    def delayed(self, run: PeakWitness, design: Design) -> PeakWitness:
        """The run after a rest that outlasts the design's start-up, and its raised gate."""
        assert design.tracking is not None and design.dt is not None
        rest = math.ceil(design.tracking.memory / design.dt) + design.order + 16
        if rest > MAX_STEPS:
            raise InputError("this design's start-up never ends, so it has no peak bound")
        columns = [np.insert(x, [0] * rest, 0, axis=0) for x in run[1:]]
        return PeakWitness(design.dt * np.arange(len(columns[0])), *columns)
