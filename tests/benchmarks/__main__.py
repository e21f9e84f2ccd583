"""Run every benchmark, or those named, and write each one's output into docs/benchmarks.md."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "benchmarks.md"
SECTION = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def refresh(name):
    print(f"\n## {name}\n", flush=True)
    command = [sys.executable, "-m", f"tests.benchmarks.{name}"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(output, flush=True)

    def replaced(section):
        return (
            f"{section[1]}\n{output.strip()}\n\n{section[3]}" if section[2] == name else section[0]
        )

    PAGE.write_text(SECTION.sub(replaced, PAGE.read_text(encoding="utf-8")), encoding="utf-8")


def main(names):
    known = [section[2] for section in SECTION.finditer(PAGE.read_text(encoding="utf-8"))]
    if set(names) - set(known):
        sys.exit(f"The benchmarks are {', '.join(known)}.")
    for name in names or known:
        refresh(name)


if __name__ == "__main__":
    main(sys.argv[1:])
