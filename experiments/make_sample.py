"""Write docs/sample.csv: a made-up cart on a rail, logged at a jittery 100 Hz with noise."""

from pathlib import Path

from tests.support.logs import sample_text

SAMPLE = Path(__file__).parents[1] / "docs" / "sample.csv"


def main() -> None:
    SAMPLE.write_text(sample_text(), newline="\n")


if __name__ == "__main__":
    main()
