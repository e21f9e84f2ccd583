"""The complete default study, and how soon the command answers at all."""

import statistics
import tempfile

from tests.benchmarks.processes import STUDY, measure


def main():
    print("| command | seconds | CPU seconds | peak MB, all processes |")
    print("| --- | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as out:
        run = measure([*STUDY, "--out", out], memory=True)
    print(f"| `study` | {run.seconds:.1f} | {run.cpu_seconds:.1f} | {run.peak_mb:.0f} |")
    seconds = statistics.median(measure([*STUDY, "--help"]).seconds for _ in range(9))
    print(f"| `study --help` | {seconds:.2f} | | |")


if __name__ == "__main__":
    main()
