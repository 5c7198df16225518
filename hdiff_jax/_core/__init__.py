"""What both halves rest on: the differentiator, homogeneous algebra, errors and files."""

from pathlib import Path

# The folder of hdiff_jax itself. It tells our functions from a user's.
PACKAGE_FOLDER = Path(__file__).parents[1]
