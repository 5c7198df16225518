"""The former names in `group`."""

from .group import POLL
from .group import ProcessGroup as Crew
from .group import process_group as assemble

__all__ = ["POLL", "Crew", "assemble"]
