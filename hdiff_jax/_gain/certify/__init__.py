"""From a search to a claim for the checker. Nothing here is trusted."""

from .certify import certify as certify
