"""γ̂ for the paper's storage function as a competent user would compute it: the speed to beat.

It is plain NumPy. A grid of states and noises gives a first γ by Dinkelbach's method. Small grids
then close in on its few highest peaks, all at once. It does not check the paper's assumptions.
"""

import math

import numpy as np

from tests.support.reference import ALPHA, spow

# check_search measures the accuracy of these sizes.
ANGLES, OFFSETS, PEAKS, SIDE, ZOOMS = 48, 16, 6, 9, 12
# The noise is ±distance from ν = 0, or from ν = −z₁.
AT_INNOVATION, SIGN = np.array([0.0, 0, 1, 1]), np.array([-1.0, 1, -1, 1])


def gamma_hat(
    d: float, L: float = 1.0, alpha: tuple = ALPHA, beta: float = 1.0, a_tilde: float = 16.72
) -> float:
    p, s = 1 / (1 - d), (1 + d) / (1 - d)
    scale = (1 - d) / 2 * ((1 + d) / 2) ** s * (a_tilde / alpha[0]) ** (2 * p)

    def terms(angle: np.ndarray, log_distance: np.ndarray, sheet: np.ndarray) -> tuple:
        """J = A + C·G^(−s) − N·G for G = γ², each over (sheet, angle, distance)."""
        root, z2 = np.cos(angle)[..., None], np.sin(angle)[..., None]
        z1 = spow(root, 1 - d)
        slope = (1 + beta) * spow(z2, 1 - d) - z1
        offset = (SIGN[sheet, None] * np.exp(log_distance))[:, None]
        nu = offset - AT_INNOVATION[sheet, None, None] * z1
        w = offset + (1 - AT_INNOVATION[sheet, None, None]) * z1
        log_w, pull = np.log(np.abs(w) + 1e-300), L * L * a_tilde * alpha[0] * (root - z2)
        forced = pull * np.exp(p * log_w) + L * L * a_tilde * alpha[1] / alpha[0] * slope * np.exp(
            s * log_w
        )
        free = pull * z2 + (L * alpha[0] * z2) ** 2
        return free - np.sign(w) * forced, scale * np.abs(slope) ** (2 * p), np.abs(nu) ** (2 * p)

    def value(a: np.ndarray, c: np.ndarray, n: np.ndarray, g: float) -> np.ndarray:
        return (a + c * g**-s - n * g) / (1 + n)

    def jump(grid: tuple, g: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Each sheet's highest point at this G, and the G at which the worst of them has J = 0."""
        rows, columns = np.divmod(
            value(*grid, g).reshape(len(grid[0]), -1).argmax(1), grid[0].shape[2]
        )
        for k, (i, j) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
            a, c, n = grid[0].item(k, i, j), grid[1].item(k, i, 0), grid[2].item(k, i, j)
            # Newton's method in log G, on the log of J's positive part over its negative part.
            for step in range(30):
                gained, paid = c * g**-s, n * g
                up, down = max(a, 0) + gained + 1e-300, max(-a, 0) + paid
                if (up < down and not step) or abs(up / down - 1) < 1e-10:
                    break
                g *= math.exp(min(math.log(up / down) / (s * gained / up + paid / down), 50))
        return g, rows, columns

    angles = np.tile((np.arange(ANGLES) + 0.5) * np.pi / ANGLES, (4, 1))
    logs = np.sinh(np.linspace(-4, 2.3, OFFSETS)) * max(1, 1 - d)
    coarse, g = terms(angles, logs[None], np.arange(4)), 1e-6
    stencil, peak = np.linspace(-1, 1, SIDE), np.arange(PEAKS)
    while g < (g := jump(coarse, g)[0]) / 1.01:
        pass
    while True:
        heights, before = value(*coarse, g), g
        ridge = heights.max(axis=2)
        is_top = (ridge >= np.roll(ridge, 1, 1)) & (ridge >= np.roll(ridge, -1, 1))
        sheet, i = np.divmod(np.argsort(np.where(is_top, -ridge, np.inf), None)[:PEAKS], ANGLES)
        j = heights[sheet, i].argmax(axis=1)
        centre = np.array([angles[0, i], logs[j]])
        width = np.array([np.full(PEAKS, 1.5 * np.pi / ANGLES), np.gradient(logs)[j]])
        for _ in range(ZOOMS):
            axes = centre[..., None] + width[..., None] * stencil
            g, *best = jump(terms(*axes, sheet), g)
            centre = axes[[[0], [1]], peak, best]
            width *= np.where(np.mod(best, SIDE - 1), 0.35, 1.5)
        if g < before * 1.02:
            return g**0.5
