"""Write docs/sample.csv: a made-up cart on a rail, logged at a jittery 100 Hz with noise."""

from pathlib import Path

import numpy as np

SAMPLE = Path(__file__).parents[1] / "docs" / "sample.csv"


def sample_text() -> str:
    rng = np.random.default_rng(0)
    t = np.round(0.01 * np.arange(600) + np.append(0, rng.uniform(-0.002, 0.002, 599)), 4)
    position = 1.2 + 0.4 * np.sin(1.5 * t) + 0.1 * np.sin(4 * t) + rng.normal(0, 0.002, t.size)
    return "time,position\n" + "".join(
        f"{a:.4f},{b:.4f}\n" for a, b in zip(t, position, strict=True)
    )


def main() -> None:
    SAMPLE.write_text(sample_text(), newline="\n")


if __name__ == "__main__":
    main()
