"""The peer of a fitted design: a Kalman filter that is tuned on the true derivative."""

import numpy as np

SKIP = 50
ORDERS = (2, 3, 4)


def rms(slope: np.ndarray, truth: np.ndarray) -> float:
    """Without the start-up: 50 samples, or 5% of a long signal."""
    return float(np.sqrt(np.mean((slope - truth)[max(SKIP, len(truth) // 20) :] ** 2)))


def kalman(t: np.ndarray, x: np.ndarray, truth: np.ndarray) -> float:
    """The best Kalman filter for 2 to 4 integrators driven by white noise, from a wide prior."""
    intensities = np.geomspace(1e-16, 1e2, 145)[:, None, None]
    steps = np.diff(t) / np.mean(np.diff(t))
    best = np.inf
    for n in ORDERS:
        i, j = np.indices((n, n))
        factorial, power = np.array([1, 1, 2, 6]), 2 * n - 1 - i - j
        state = np.tile(x[0] * np.eye(n)[0], (len(intensities), 1))
        covariance = np.diag([1] + [1e4] * (n - 1)) + 0 * intensities
        slopes = [state[:, 1]]
        for h, sample in zip(steps, x[1:], strict=True):
            move = np.triu(h ** np.abs(j - i) / factorial[np.abs(j - i)])
            spread = h**power / (power * factorial[n - 1 - i] * factorial[n - 1 - j])
            state, covariance = state @ move.T, move @ covariance @ move.T + intensities * spread
            gain = covariance[:, 0] / (covariance[:, :1, 0] + 1)
            state = state + gain * (sample - state[:, :1])
            # Joseph's form keeps the covariance positive.
            keep = np.eye(n) - gain[:, :, None] * np.eye(n)[0]
            covariance = keep @ covariance @ keep.mT + gain[:, :, None] * gain[:, None]
            slopes.append(state[:, 1])
        best = min(best, *(rms(s / np.mean(np.diff(t)), truth) for s in np.transpose(slopes)))
    return best
