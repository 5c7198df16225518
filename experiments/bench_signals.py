"""Fitted designs: accuracy beside causal peers, uneven and faulty logs, waves, options, time.

python -m experiments.bench_signals [--data FOLDER] [--only TABLE]

FOLDER holds comma2k19_radar_range_rate.csv (time, range, relative speed): one radar track of
comma.ai's comma2k19 data set.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter, savgol_coeffs
from scipy.stats import gmean

import hdiff_jax as hd
from tests.support import logs
from tests.support.kalman import SKIP, kalman, rms

from .harness import print_table, run_hdiff

SIGNALS = ("sine", "triangle", "pop_dyn", "linear_autonomous", "pi_cruise_control", "lorenz_x")
WAVES = ("triangle", "rectified", "sawtooth", "sawtooth, instant fall", "smoothed square")
PERIODS = (15, 17.3, 20, 24, 32, 41.3, 64, 127, 200.7, 300)
NOISES = (0, 0.001, 0.01)
SEEDS = range(5)
RADAR = "comma2k19_radar_range_rate.csv"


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


def spline(t: np.ndarray, x: np.ndarray, truth: np.ndarray) -> float:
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
    t, x, truth = case
    design = hd.fit(x, t, order="auto")
    auto = rms(hd.differentiate(x, t, design)[1], truth)
    chosen = f"{design.order}, {design.filter_order}, {design.differentiator.d:.2f}"
    smoothed = rms(hd.differentiate(x, t, offline=True)[1], truth)
    peer = kalman(*case)
    peers = [savitzky_golay(*case), peer, auto / peer, smoothed, spline(*case)]
    return [name, ours(*case), auto, chosen, *peers]


def accuracy(folder: Path | None) -> None:
    header = ["signal, noise", "default", "auto", "order, filtering, d", "Savitzky-Golay"]
    header += ["Kalman", "auto / Kalman", "offline", "best spline"]
    rows = [compare(*case) for case in cases()]
    mean = gmean([row[header.index("auto / Kalman")] for row in rows])
    if folder is not None and (folder / RADAR).is_file():
        radar = hd.read_recording(folder / RADAR, time="1", column="2", reference="3")
        rows.append(compare("radar (m/s)", radar.t, radar.values, radar.reference))
        difference = np.append(0, np.diff(radar.values) / np.diff(radar.t))
        note = f"A backward difference gives {rms(difference, radar.reference):.3g} on the radar."
    else:
        note = f"The radar track is skipped: --data FOLDER must hold {RADAR}."
    print_table("RMS error of the first derivative", header, rows)
    print(f"\nauto / Kalman on PyNumDiff's signals has the geometric mean {mean:.3f}. {note}")


def _spread(ratios: Sequence[float]) -> str:
    return f"{gmean(ratios):.2f} ({max(ratios):.2f})"


def uneven() -> None:
    def ratios(log: logs.Log) -> np.ndarray:
        smoothed = rms(hd.differentiate(log.x, log.t, offline=True)[1], log.truth)
        return np.array([ours(*log), ours(*log, order="auto"), smoothed]) / kalman(*log)

    def row(name: str) -> list[str]:
        found = [ratios(logs.UNEVEN[name](np.random.default_rng(seed))) for seed in SEEDS]
        return [name, *map(_spread, np.transpose(found))]

    title = "Error on uneven logs over the tuned Kalman filter's: geometric mean (worst) of seeds"
    with warnings.catch_warnings(action="ignore"):
        print_table(title, ["log", "default", "auto", "offline"], map(row, logs.UNEVEN))


def faults() -> None:
    modes: list[dict[str, object]] = [{}, {"order": "auto"}, {"offline": True}]

    def errors(log: logs.Log) -> np.ndarray:
        return np.array([hd.differentiate(log.x, log.t, **mode)[1] - log.truth for mode in modes])

    ratios: dict[str, list[np.ndarray]] = {name: [] for name in logs.FAULTS}
    with warnings.catch_warnings(action="ignore"):
        for seed in SEEDS:
            clean = errors(log := logs.even(np.random.default_rng(seed)))
            for name, fault in logs.FAULTS.items():
                faulty, away = fault(log)
                away[:SKIP] = False
                sizes = [np.linalg.norm(e[:, away], axis=1) for e in (errors(faulty), clean)]
                ratios[name].append(sizes[0] / sizes[1])
    print_table(
        "Error away from a fault over the clean log's: geometric mean (worst) of seeds",
        ["fault", "default", "auto", "offline"],
        ([name, *map(_spread, np.transpose(found))] for name, found in ratios.items()),
    )


def wave(kind: str, phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A wave of range about 1, and its slope per period."""
    p = phase % 1
    if kind == "rectified":
        return np.sin(np.pi * p), np.pi * np.cos(np.pi * p)
    if kind == "smoothed square":
        y = np.tanh(5 * np.sin(2 * np.pi * p))
        return y / 2, (1 - y**2) * 5 * np.pi * np.cos(2 * np.pi * p)
    if kind == "sawtooth, instant fall":
        return p, np.ones_like(p)
    rise = 0.5 if kind == "triangle" else 0.9
    return np.minimum(p / rise, (1 - p) / (1 - rise)), np.where(p < rise, 1 / rise, 1 / (rise - 1))


def waves() -> None:
    rng, t = np.random.default_rng(0), np.arange(1000.0)

    def ratio(kind: str, period: float, noise: float) -> float:
        x, truth = wave(kind, t / period + rng.random())
        case = t, x + noise * rng.normal(size=t.size), truth / period
        # Errors below a millionth of the slope are rounding.
        return (ours(*case) + 1e-6 / period) / (ours(*case, reference=case[2]) + 1e-6 / period)

    with warnings.catch_warnings(action="ignore"):
        print_table(
            "Error of the fit without the truth over that with it: the worst of ten periods",
            ["wave", *(f"noise {noise:g}" for noise in NOISES)],
            ([k, *(max(ratio(k, p, noise) for p in PERIODS) for noise in NOISES)] for k in WAVES),
        )


def options() -> None:
    rng, t = np.random.default_rng(0), 0.001 * np.arange(12_000)
    white = rng.normal(size=t.size)
    rows = []
    for name, noise in [
        ("hum of 0.05 at 50 Hz", 0.05 * np.sin(100 * np.pi * t)),
        ("vibration of 0.2 at 190 Hz", 0.2 * np.sin(380 * np.pi * t)),
        ("white noise of 0.03", 0.03 * rng.normal(size=t.size)),
    ]:
        case = t, np.sin(t) + noise + 0.0001 * white, np.cos(t)
        told = [ours(*case, reference=case[2], filter_order=m) for m in (0, 1, 2)]
        with warnings.catch_warnings(action="ignore"):
            rows.append([name, *told, ours(*case, filter_order=2), ours(*case, order="auto")])
    header = ["noise", "filtering order 0", "1", "2", "2, no reference", "auto, no reference"]
    print_table("Filtering, on sin t at 1 kHz", header, rows)

    command = np.repeat(rng.choice([-20.0, 0.0, 20.0], 120), 100)
    acceleration = command + np.sin(3 * t)
    speed = np.cumsum(acceleration) * 0.001
    x = np.cumsum(speed - acceleration * 0.0005) * 0.001 + 0.001 * white
    errors = [rms(hd.differentiate(x, t, known=known)[1], speed) for known in (None, command)]
    print_table("A commanded acceleration", ["without", "with it as known input"], [errors])


def speed() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (600, 32_000, 1_000_000):
            t = 0.001 * np.arange(count)
            x = np.sin(3 * t) + np.random.default_rng(0).normal(0, 0.002, count)
            np.savetxt(path := Path(folder) / "log.csv", np.c_[t, x], "%.9g", ",")
            rows.append([count])
            for flags in ([], ["--auto"], ["--offline"]):
                rows[-1].append(round(run_hdiff("diff", path, *flags).cpu, 1))
    title = "CPU seconds of hdiff diff, with start-up and compilation"
    print_table(title, ["rows", "default", "--auto", "--offline"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of measured signals")
    parts = {"accuracy": lambda: accuracy(args.data), "uneven": uneven, "faults": faults}
    parts |= {"waves": waves, "options": options, "speed": speed}
    parser.add_argument("--only", choices=parts, help="one of the tables")
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
