"""Progress on stderr."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

# Commands always ask for bars, and set this unless they were given --progress.
terminal_only = False


def progress_bar(label: str, total: int | None, enabled: bool, unit: str = "step") -> tqdm:
    """A bar that stays silent for short work, and writes seldom when stderr is a log file."""
    from tqdm import tqdm

    usable = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    terminal = usable and getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=not (enabled and usable and (terminal or not terminal_only)),
        leave=False,
        delay=0.5 if terminal else 2.0,
        mininterval=0.1 if terminal else 2.0,
    )
