"""Accuracy on sampled signals, beside causal peers and an offline smoother.

python -m experiments.bench_signals [--data FOLDER]

FOLDER holds comma2k19_radar_range_rate.csv (time, range, relative speed): one radar track of
comma.ai's comma2k19 data set.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter, savgol_coeffs

import hdiff_jax as hd

from .harness import print_table

SKIP = 50
SIGNALS = ("sine", "triangle", "pop_dyn", "linear_autonomous", "pi_cruise_control", "lorenz_x")
ORDERS = (2, 3, 4)
RADAR = "comma2k19_radar_range_rate.csv"


def rms(slope: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((slope - truth)[SKIP:] ** 2)))


def ours(t: np.ndarray, x: np.ndarray, truth: np.ndarray, **options: object) -> float:
    return rms(hd.differentiate(x, t, hd.fit(x, t, **options))[1], truth)


def savitzky_golay(t: np.ndarray, x: np.ndarray, truth: np.ndarray) -> float:
    """The best one-sided filter of degree 1 to 4 on up to 150 samples, at rest before the start."""
    dt = np.mean(np.diff(t))
    filters = (
        savgol_coeffs(length, degree, deriv=1, delta=dt, pos=length - 1)
        for degree in (1, 2, 3, 4)
        for length in range(degree + 1, 151)
    )
    return min(rms(lfilter(taps, 1, x - x[0]), truth) for taps in filters)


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


def offline(t: np.ndarray, x: np.ndarray, truth: np.ndarray) -> float:
    """SciPy's smoothing spline, which sees the future, with its best penalty."""
    cube = np.mean(np.diff(t)) ** 3

    def error(log_width: float) -> float:
        return rms(make_smoothing_spline(t, x, lam=cube * np.exp(4 * log_width))(t, 1), truth)

    return float(minimize_scalar(error, bounds=(-1, 4), options={"xatol": 0.01}).fun)


def cases() -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    with warnings.catch_warnings(action="ignore"):
        from pynumdiff.utils import simulate
    for name in SIGNALS:
        for noise in (0.1, 0.01):
            x, _, truth = getattr(simulate, name)(noise_parameters=(0, noise))
            yield f"{name}, {noise}", 0.01 * np.arange(len(x)), x, truth


def compare(name: str, *case: np.ndarray) -> list[object]:
    truth = case[2]
    told = {n: ours(*case, reference=truth, fit_d=True, order=n) for n in ORDERS}
    blind = {n: ours(*case, fit_d=True, order=n) for n in ORDERS}
    default = ours(*case)
    ratio = max(default / ours(*case, reference=truth), *(blind[n] / told[n] for n in ORDERS))
    best = min(told, key=told.get)
    peers = [peer(*case) for peer in (savitzky_golay, kalman, offline)]
    return [name, default, told[2], f"{told[best]:.4g} ({best})", *peers, ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of measured signals")
    folder = parser.parse_known_args()[0].data
    header = ["signal, noise", "default", "order 2", "best (order)"]
    header += ["Savitzky-Golay", "Kalman", "offline", "without / with truth"]
    title = "RMS error of the first derivative"
    print_table(f"{title}, PyNumDiff's signals", header, (compare(*case) for case in cases()))
    if folder is None or not (folder / RADAR).is_file():
        print(f"\nThe radar track is skipped: --data FOLDER must hold {RADAR}.")
        return
    radar = hd.read_recording(folder / RADAR, time="1", column="2", reference="3")
    case = radar.t, radar.values, radar.reference
    print_table(f"{title}, measured (m/s)", header, [compare("radar", *case)])
    difference = np.append(0, np.diff(radar.values) / np.diff(radar.t))
    print(f"\nA backward difference gives {rms(difference, radar.reference):.3g}.")


if __name__ == "__main__":
    main()
