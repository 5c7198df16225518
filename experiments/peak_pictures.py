"""The pictures of docs/peak.md and docs/design.md.

python -m experiments.peak_pictures
"""

import numpy as np
from matplotlib.figure import Figure

import hdiff_jax as hd

from .harness import DOCS


def noise_range() -> Figure:
    """Each d is tuned for noise anywhere from N/100 to N."""
    figure = Figure(figsize=(8.4, 3.3), layout="constrained")
    error, ratio = figure.subplots(1, 2)
    noises = np.geomspace(0.01, 1, 7)
    for d, name in ((0, " (linear)"), (-0.5, ""), (-0.75, ""), (-1, " (super-twisting)")):
        differentiator = hd.design((0.01, 1), 1, d=d).differentiator
        peaks = np.array([hd.peak_error(differentiator, noise, 1).upper for noise in noises])
        error.loglog(noises, peaks, label=f"d = {d}{name}".replace("-", "−", d < 0))
        ratio.semilogx(noises, peaks / (2 * noises**0.5))
        print(f"d = {d}: at most {max(peaks / (2 * noises**0.5)):.4f} times the floor")
    error.loglog(noises, 2 * noises**0.5, "k--", linewidth=1, label="floor for any causal method")
    ratio.axhline(1, color="black", linestyle="--", linewidth=1)
    error.set(ylabel="proved peak error / √(ND)")
    error.set_yticks([0.2, 0.5, 1, 2, 4], ["0.2", "0.5", "1", "2", "4"])
    error.set_yticks([], minor=True)
    ratio.set(ylabel="peak error / floor")
    error.legend(fontsize="small")
    for ax in (error, ratio):
        ax.set_xlabel("actual noise / N")
        ax.grid(alpha=0.3)
    return figure


def guarantee() -> Figure:
    """A move that uses all of its acceleration, read by a noisy sensor."""
    noise, bound, dt = 0.003, 7.0, 0.001
    design = hd.design(noise, bound, dt=dt, objective="peak")
    phases = np.repeat([0, 1, 0, -1, 0, 1, 0], [40, 150, 90, 260, 60, 110, 60])
    speed = np.append(0, np.cumsum(bound * phases * dt))
    position = np.append(0, np.cumsum((speed[1:] + speed[:-1]) / 2 * dt))
    t = dt * np.arange(len(speed))
    measured = position + np.random.default_rng(0).uniform(-noise, noise, len(t))
    estimate = hd.differentiate(measured, dt, design)[1]
    figure = Figure(figsize=(8.4, 3.9), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    above.plot(t, measured, color="gray", linewidth=0.7)
    above.set(ylabel="measured (m)", title="noise ≤ 3 mm, acceleration ≤ 7 m/s², 1 kHz")
    band = f"proved band, ±{np.ceil(100 * design.peak_bound) / 100} m/s"
    below.fill_between(
        t, speed - design.peak_bound, speed + design.peak_bound, color="#dbe9f6", label=band
    )
    below.plot(t, speed, "k--", linewidth=1, label="true speed")
    below.plot(t, estimate, color="C3", linewidth=1.2, label="estimate")
    below.set(xlabel="time (s)", ylabel="speed (m/s)", xlim=(0, t[-1]))
    below.legend(fontsize="small", loc="upper right")
    return figure


def main() -> None:
    guarantee().savefig(DOCS / "guarantee.png", dpi=100)
    noise_range().savefig(DOCS / "noise_range.png", dpi=100)
    peak = hd.peak_error(hd.Differentiator(-1, (1.5, 1.1)), 1, 1, dt=0.1)
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    hd.plot_peak(peak, list(figure.subplot_mosaic("ab;ac").values()))
    figure.savefig(DOCS / "peak.png", dpi=90)


if __name__ == "__main__":
    main()
