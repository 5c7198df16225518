"""Progress on stderr."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: int | None, enabled: bool, unit: str = "step") -> tqdm:
    """A bar that stays silent for short work, and writes seldom when stderr is a log file."""
    terminal = sys.stderr.isatty()
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=not enabled,
        leave=False,
        delay=0.5 if terminal else 2.0,
        mininterval=0.1 if terminal else 2.0,
    )
