"""Recovery, the exported steps on a simulated ATmega328P, and the picture of docs/firmware.md.

python -m experiments.bench_firmware

Needs avr-gcc, avr-libc and simavr.
"""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdiff_jax as hd
from tests.support.targets import ALPHA_BETA, on_avr

from .harness import DOCS, print_table

DT = 0.002


def cases() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Samples and their true slope. Designs are fitted to the first."""
    rng, t = np.random.default_rng(0), DT * np.arange(3000)
    wave, slope, noise = np.sin(3 * t), 3 * np.cos(3 * t), rng.normal(0, 0.002, len(t))
    x = wave + noise
    return {
        "as fitted": (x, slope),
        "starts at speed 300": (x + 300 * t, slope + 300),
        "first sample off by 1000": (x + 1000 * (t > 0), slope),
        "1% glitches of size 5": (x + 5 * (rng.random(len(t)) < 0.01), slope),
        "level jumps by 5": (x + 5 * (t > 2), slope),
        "100 times the amplitude": (100 * wave + noise, 100 * slope),
        "100 times amplitude and noise": (100 * x, 100 * slope),
    }


def recovery(design: hd.Design, linear: hd.Design) -> Iterator[list[object]]:
    designs = design, design.replace(tracking=None), linear.replace(tracking=None)
    for name, (x, slope) in cases().items():
        errors = (hd.Stream(each).process(x)[:, 1] - slope for each in designs)
        yield [name, *(f"{np.sqrt(np.mean(error[150:] ** 2)):.3g}" for error in errors)]


def cycles(
    design: hd.Design, third: hd.Design, moving: hd.Design, folder: Path
) -> Iterator[list[object]]:
    """Every case, and noise of many sizes, which varies the time of the float routines most."""
    rng = np.random.default_rng(1)
    wild = rng.normal(size=1000) * 10 ** rng.uniform(-6, 3, 1000).repeat(10)[:1000]
    signals = [x[:1200] for x, _ in cases().values()] + [wild]
    baseline = np.concatenate([on_avr(ALPHA_BETA, folder, x)[0] for x in signals])
    yield ["alpha-beta filter", round(baseline.mean()), baseline.max(), 1.0, "", "", ""]
    steps = {
        "fixed step": (design, {}),
        "fixed step, counts": (design, {"counts": 2.0**-12}),
        "fixed step, counts and period": (design.replace(period=16), {"counts": 2.0**-12}),
        "fixed step, moving start": (moving, {}),
        "fixed step, moving start, counts": (moving, {"counts": 2.0**-12}),
        "fixed step, moving start, counts and period": (
            moving.replace(period=16),
            {"counts": 2.0**-12},
        ),
        "fixed step, no tracking": (design.replace(tracking=None), {}),
        "fixed step, order 3": (third, {}),
        "general step": (design, {"fixed_step": False}),
    }
    for name, (each, options) in steps.items():
        header, counts, differences = hd.export_c(each, **{"fixed_step": True} | options), [], []
        unit = options.get("counts")
        for x in signals:
            x = x % each.period if each.period else x
            x = np.round(x / unit) if unit else x.astype(np.float32)
            taken, found = on_avr(header, folder, x)
            wanted = hd.Stream(each).process(x * (unit or 1))[150:, 1]
            counts.append(taken)
            differences.append(np.linalg.norm(found[150:] - wanted) / np.linalg.norm(wanted))
        sizes = subprocess.check_output(["avr-size", folder / "main.elf"], text=True).split()
        tables = re.search(r"from (\d+) bytes", header)
        taken = np.concatenate(counts)
        row = [name, round(taken.mean()), taken.max(), f"{taken.max() / baseline.max():.2f}"]
        flash = int(sizes[6]) - 4 * len(wild)
        yield [*row, tables[1] if tables else "", flash, f"{max(differences[:-1]):.3%}"]


def picture(folder: Path) -> None:
    """The tutorial's design on the simulated chip, on a run rougher than its recording."""
    from matplotlib.figure import Figure

    log = hd.read_recording(DOCS / "sample.csv")
    design = hd.fit(log.values, log.t).replace(dt=0.01)
    t = 0.01 * np.arange(600)
    late = np.maximum(t - 4, 0)
    position = 1 + 0.4 * np.sin(2 * t) + 0.15 * (1 - np.cos(9 * late))
    speed = 0.8 * np.cos(2 * t) + 1.35 * np.sin(9 * late)
    x = position + np.random.default_rng(0).normal(0, 0.002, len(t)) - 0.4 * (t >= 2.5)
    x[120] = 2.046
    counts = np.round(x / 0.002)
    chip = on_avr(hd.export_c(design, fixed_step=True, counts=0.002), folder, counts)[1]
    plain = hd.Stream(design.replace(tracking=None)).process(0.002 * counts)[:, 1]

    figure = Figure(figsize=(8, 4.6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 3))
    top.plot(t, counts, ".", color="0.3", markersize=2)
    top.set(ylabel="sample (counts)", ylim=(50, 1100))
    notes = {"moving start": (0.3, 800), "glitch": (1.45, 990), "sensor slips": (2.5, 470)}
    for text, place in (notes | {"fiercer than the log": (5, 680)}).items():
        top.annotate(text, place, ha="center")
    bottom.plot(t, speed, color="0.75", linewidth=4, label="true speed")
    bottom.plot(t, plain, color="C1", linewidth=1, label="the same gains without tracking")
    bottom.plot(t, chip, color="C0", linewidth=1.2, label="fixed step on an ATmega328P")
    bottom.set(xlabel="time (s)", ylabel="speed (m/s)", ylim=(-2.6, 2.4))
    bottom.legend(loc="lower left", frameon=False, fontsize=9)
    figure.savefig(DOCS / "firmware.png", dpi=100)


def main() -> None:
    x = cases()["as fitted"][0]
    design = hd.fit(x, DT)
    moving = hd.design(0.008, 10, dt=DT, objective="peak", start="moving")
    print_table(
        "RMS error of the slope after 0.3 s",
        ["signal", "with tracking", "without", "linear, without"],
        recovery(design, hd.fit(x, DT, d=0)),
    )
    with tempfile.TemporaryDirectory() as name:
        print_table(
            "One step on an ATmega328P",
            ["step", "mean", "worst", "worst / alpha-beta", "tables (B)", "flash (B)", "from JAX"],
            cycles(design, hd.fit(x, DT, order=3), moving, Path(name)),
        )
        picture(Path(name))


if __name__ == "__main__":
    main()
