"""γ̂ for the paper's storage function in NumPy and SciPy, from the paper's expanded formulas.

It shares no code with the package. The tests check against it; it is thorough, not fast.
"""

import numpy as np
from scipy.optimize import minimize, minimize_scalar

ALPHA = (3.0, 1.5 * np.sqrt(3.0))
# d, L, β, ã and γ̂, to eight digits. The proof checker confirms each from both sides.
REFERENCE = [
    (-0.5, 0.975, 1, 16.72, 4.0480241),
    (-0.5, 0.3, 1, 16.72, 30.0174661),
    (-0.5, 2, 1, 16.72, 8.2659136),
    (-0.5, 0.64556, 0.90323, 18.8949, 2.9472333),
    (-0.75, 0.8569134, 1, 16.72, 4.0814420),
    (-0.9, 1, 1, 16.72, 1415.26770),
    (-0.9, 2, 1, 16.72, 9.5147845),
    (-0.25, 1, 1, 16.72, 4.0062891),
    (0, 1, 1, 16.72, 4.3348040),
    (0.25, 1, 1, 16.72, 7.3419342),
    (0.5, 1, 1, 16.72, 35.1859064),
]


def spow(x: np.ndarray, p: float) -> np.ndarray:
    return np.sign(x) * np.abs(x) ** p


def thresholds(d: float, alpha: tuple = ALPHA, beta: float = 1.0) -> tuple[float, float]:
    """max g and M. M means nothing unless α₁²/α₂ > max g."""

    def mu_eta(angle: np.ndarray) -> tuple:
        z1, z2 = spow(np.cos(angle), 1 - d), np.sin(angle)
        eta = (1 + beta) * (z1 - spow(z2, 1 - d)) * spow(z1, (1 + d) / (1 - d))
        return (spow(z1, 1 / (1 - d)) - z2) ** 2, eta - beta * np.abs(z1) ** (2 / (1 - d))

    def g(angle: np.ndarray) -> np.ndarray:
        mu, eta = mu_eta(angle)
        return eta / (mu + 1e-200)

    def m(angle: np.ndarray) -> np.ndarray:
        mu, eta = mu_eta(angle)
        return (alpha[0] * np.sin(angle)) ** 2 / (alpha[0] * mu - alpha[1] / alpha[0] * eta)

    def highest(f: object) -> float:
        angles = np.linspace(0, np.pi, 40_000)
        centre = angles[f(angles).argmax()]
        found = minimize_scalar(
            lambda x: -f(centre + x), bounds=(-1e-4, 1e-4), options={"xatol": 1e-14}
        )
        return float(-found.fun)

    return highest(g), highest(m)


def value(z1, z2, nu, w, gamma, d, L, alpha, beta, a_tilde, inputs="both"):
    """The paper's value function with δ* put in, at w = z₁ + ν."""
    slope = -z1 + (1 + beta) * spow(z2, 1 - d)
    delta = spow(a_tilde * (1 + d) / (2 * alpha[0] * gamma**2) * slope, (1 + d) / (1 - d))
    delta = delta * (inputs != "noise")
    first = -alpha[0] * (spow(z1, 1 / (1 - d)) - z2) * (spow(w, 1 / (1 - d)) - z2)
    second = slope * (-alpha[1] * spow(w, (1 + d) / (1 - d)) + delta / L**2) / alpha[0]
    cost = np.abs(nu) ** (2 / (1 - d)) + np.abs(delta) ** (2 / (1 + d))
    return a_tilde * (first + second) + (alpha[0] * z2) ** 2 - (gamma / L) ** 2 * cost


def gamma_hat(
    d: float,
    L: float = 1.0,
    alpha: tuple = ALPHA,
    beta: float = 1.0,
    a_tilde: float = 16.72,
    inputs: str = "both",
    angles: int = 200,
    offsets: int = 40,
    polished: int = 2,
    rtol: float = 1e-7,
) -> float:
    """Bisection on the sign of max J, found on a grid and polished by Nelder-Mead.

    The grid has four sheets, on either side of ν = 0 and of ν = −z₁, at logarithmic distances.
    A positive value on the grid settles a step without polishing, and so does a positive value
    at a point that an earlier step polished.
    """
    sheets = [(at_w, side) for at_w in (False, True) for side in (-1.0, 1.0)]
    if inputs == "disturbance":
        sheets = [(False, 0.0)]

    def j(angle: np.ndarray, log_offset: np.ndarray, sheet: tuple, gamma: float) -> np.ndarray:
        z1, z2 = spow(np.cos(angle), 1 - d), np.sin(angle)
        offset = sheet[1] * np.exp(np.minimum(log_offset, 30))
        nu, w = (offset - z1, offset) if sheet[0] else (offset, z1 + offset)
        size = 1 + np.abs(nu) ** (2 / (1 - d))
        return value(z1, z2, nu, w, gamma, d, L, alpha, beta, a_tilde, inputs) / size

    angle = (np.arange(angles)[:, None] + 0.5) * np.pi / angles
    log_offset = np.sinh(np.linspace(-4, 2.3, offsets))[None] * max(1, 1 - d)
    known: list[tuple] = []

    def fails(gamma: float) -> bool:
        if any(j(*point, gamma) > 0 for point in known):
            return True
        candidates = []
        for sheet in sheets:
            grid = j(angle, log_offset, sheet, gamma)
            if grid.max() > 0:
                return True
            ridge = grid.max(axis=1)
            tops = np.flatnonzero((ridge >= np.roll(ridge, 1)) & (ridge >= np.roll(ridge, -1)))
            for i in tops[np.argsort(-ridge[tops])][:polished]:
                candidates.append((ridge[i], angle[i, 0], log_offset[0, grid[i].argmax()], sheet))
        for _, *start, sheet in sorted(candidates, reverse=True):
            simplex = np.array(start) + np.array([[0, 0], [np.pi / angles, 0], [0, 0.3]])
            found = minimize(
                lambda x, sheet=sheet: -j(*x, sheet, gamma),
                start,
                method="Nelder-Mead",
                options={"initial_simplex": simplex, "xatol": np.inf, "fatol": rtol * 1e-4},
            )
            if found.fun < 0:
                known.append((*found.x, sheet))
                return True
        return False

    low, high = 1e-3, 1e60
    with np.errstate(all="ignore"):
        while high / low > 1 + rtol:
            middle = np.sqrt(low * high)
            low, high = (middle, high) if fails(middle) else (low, middle)
    return float(high)
