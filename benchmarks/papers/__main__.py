"""Rerun the papers' experiments, draw their figures, and print each claim beside what was measured."""

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.papers import barbotin, fertl, gao, selva
from benchmarks.papers.common import draw

PAPERS = {"barbotin": barbotin, "gao": gao, "fertl": fertl, "selva": selva}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--only", choices=PAPERS, action="append", help="run this paper's; may be repeated")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of trials")
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="the folder for the figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only or PAPERS:
        print(f"\n## {name.title()}\n\n| Claim | Measured | Holds |\n|---|---|---|")
        panels = []
        for experiment, trials in PAPERS[name].EXPERIMENTS:
            with threadpool_limits(1):
                outcome = experiment(np.random.default_rng(arguments.seed), max(round(trials * arguments.effort), 1))
            panels += outcome.panels
            for claim in outcome.claims.values():
                print(f"| {claim.says} | {claim.measured} | {'yes' if claim.holds else '**no**'} |", flush=True)
        draw(panels).savefig(arguments.out / f"papers-{name}.png", dpi=80)


main()
