"""Run `sparsechan bench all`, and part of it without the C++ kernel, and write the figures into docs/performance.md.

python -m benchmarks.performance takes a few minutes, on a machine that is doing nothing else.
"""

import argparse
import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from sparsechan.cli.bench import PARTS, Figure

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
FIGURES = re.compile(r"(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)", re.DOTALL)
NUMPY_PARTS, NUMPY_SECONDS = ["rates", "fri-perk"], 0.6  # It is far slower, so it gets less to do.


def bench(kernel: str, parts: list[str], seconds: float) -> dict[str, Any]:
    command = [sys.executable, "-m", "sparsechan", "bench", *parts, "--json", "--seconds", str(seconds)]
    run = subprocess.run(command, env={**os.environ, "SPARSECHAN_KERNEL": kernel}, stdout=subprocess.PIPE, check=True)
    result: dict[str, Any] = json.loads(run.stdout)
    if result["kernel"] != kernel:
        raise SystemExit("the native kernel is not built; run ./dev setup")
    return result


def table(native: dict[str, Any], fallback: dict[str, Any], seconds: float) -> str:
    lines = [f"| On {native['machine']}, with `--seconds {seconds:g}` | C++ kernel (NumPy) |", "|---|--:|"]
    for part, figures in itertools.groupby(native["figures"].values(), lambda figure: figure["part"]):
        lines.append(f"| **`{part}`: {PARTS[part].__doc__}** ||")
        for figure in figures:
            other = fallback["figures"].get(figure["name"])
            value = f"{_digits(figure)} {figure['unit']}" + (f" ({_digits(other)})" if other else "")
            lines.append(f"| {figure['label']} | {value} |")
    return "\n".join([*lines, "", ""])


def _digits(figure: dict[str, Any]) -> str:
    return Figure(**{key: value for key, value in figure.items() if key != "part"}).digits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6.0, help="of signal in each run")
    arguments = parser.parse_args()
    native = bench("native", list(PARTS), arguments.seconds)
    fallback = bench("numpy", NUMPY_PARTS, NUMPY_SECONDS)
    text = table(native, fallback, arguments.seconds)
    PAGE.write_text(FIGURES.sub(lambda match: text, PAGE.read_text(encoding="utf-8")), encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
