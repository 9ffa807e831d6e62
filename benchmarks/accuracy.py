"""Measure the figures of docs/accuracy.md again, and write its tables and plots in place.

    python -m benchmarks.accuracy [one_symbol] [tracking] [outdoors] [link] [decisions]

The exit status is 1 if a target is missed.
"""

import argparse
import contextlib
import importlib
import io
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
ARGUMENTS = {
    "one_symbol": [],
    "tracking": ["--plot", str(DOCS / "images/tracking.png")],
    "outdoors": ["error"],
    "link": ["--plot", str(DOCS / "images/link.png")],
    "decisions": [],
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parts, missed = parser.parse_args().parts or list(ARGUMENTS), False
    if unknown := set(parts) - set(ARGUMENTS):
        parser.error(f"unknown part {unknown.pop()}; the choices are {', '.join(ARGUMENTS)}")
    for part in parts:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            missed |= bool(importlib.import_module(f"benchmarks.{part}").main(ARGUMENTS[part]))
        print(output.getvalue(), flush=True)
        page = (DOCS / "accuracy.md").read_text(encoding="utf-8")
        for number, table in enumerate(re.findall(r"(?:^\|.*\n)+", output.getvalue(), re.MULTILINE), 1):
            before, marker, after = page.partition(f"<!-- {part} {number} -->\n\n")
            page = before + marker + table + re.sub(r"\A(?:\|.*\n)*", "", after)
        (DOCS / "accuracy.md").write_text(page, encoding="utf-8")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
