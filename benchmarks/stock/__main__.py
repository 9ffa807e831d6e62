"""Runs every side-by-side comparison: GNU Radio's OFDM link, DVB-T and Wi-Fi."""

import argparse
import importlib

from sparsechan.checks import one_of

COMPARISONS = ("gr-ofdm", "dvbt", "wifi")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stock", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"run only these, of {', '.join(COMPARISONS)}")
    try:
        names = [one_of("comparison", name, COMPARISONS) for name in parser.parse_args().names]
    except ValueError as error:
        parser.error(str(error))
    for name in names or COMPARISONS:
        print(f"\n## {name}\n", flush=True)
        importlib.import_module(f"benchmarks.stock.{name.replace('-', '_')}").main()


if __name__ == "__main__":
    main()
