"""`sparsechan compare`: rank the estimation methods on a recording."""

import argparse
import json
import math
import sys
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sparsechan.analysis.comparison import Score, score
from sparsechan.analysis.excerpt import Excerpt, read_excerpt
from sparsechan.analysis.probe import waveform_in
from sparsechan.checks import real_number, whole_number
from sparsechan.cli import DONE, NO_SIGNAL
from sparsechan.cli.input_flags import add_input_flags, recording_from
from sparsechan.cli.outputs import check_output, plot_format
from sparsechan.cli.settings import add_settings_flag
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.estimation.methods.lookup import find_method, method_names
from sparsechan.kernel import kernel_name
from sparsechan.standards import PRESETS, standard_named

JSON_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_flags(parser)
    add = parser.add_argument
    add("--waveform", metavar="NAME_OR_YAML", required=True, help=f"a waveform file, or one of {', '.join(PRESETS)}")
    add_settings_flag(parser)
    add("--methods", metavar="NAME,...", help=f"some of {', '.join(GRID_METHODS)}, or MODULE:FUNCTION (default: all)")
    add("--symbols", metavar="N", type=int, default=1000, help="stop reading after about this many (default: 1000)")
    add("--time-limit", metavar="SECONDS", type=float, default=30.0, help="skip slower methods (default: 30)")
    add("--plot", metavar="FILE", type=Path, help="draw the table to this PNG, SVG or PDF file")
    add("--force", action="store_true", help="overwrite the plot if it exists")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    names = arguments.methods.split(",") if arguments.methods else method_names()
    methods = list(dict.fromkeys(name.strip() for name in names))
    for method in methods if arguments.methods else ():  # A broken package that nobody asked for gets only its row.
        find_method(method)
    symbols = whole_number("--symbols", arguments.symbols, 1, 10**7)
    time_limit = real_number("--time-limit", arguments.time_limit, 1e-6, 1e6)
    plot = arguments.plot
    if plot:
        check_output(plot, arguments.force)
        plot_format(plot)
    recording = recording_from(arguments)
    waveform = waveform_in(recording, arguments.waveform, dict(arguments.settings))
    with threadpool_limits(1):
        excerpt = read_excerpt(recording, waveform, symbols)
        for note in recording.notes:
            print("note:", note, file=sys.stderr)
        if excerpt is None:
            print(f"{standard_named(waveform.standard).not_found}; {recording.likely_causes()}", file=sys.stderr)
            return NO_SIGNAL
        scores = [score(excerpt, method, time_limit) for method in tqdm(methods, leave=False, disable=None)]
    scores.sort(key=lambda own: math.inf if own.error_db is None else own.error_db)
    print(_as_json(excerpt, scores) if arguments.json else _table(excerpt, scores))
    if plot:
        _plot([own for own in scores if not own.refusal], plot)
    return DONE


def _as_json(excerpt: Excerpt, scores: list[Score]) -> str:
    return json.dumps({
        "version": JSON_VERSION, "waveform": {"name": excerpt.waveform.name, **excerpt.waveform.parameters},
        "antennas": excerpt.antennas, "symbols": excerpt.symbols, "signal_s": excerpt.seconds, "kernel": kernel_name(),
        "methods": [asdict(own) for own in scores],
    })  # fmt: skip


def _table(excerpt: Excerpt, scores: list[Score]) -> str:
    width = max(len("method"), *(len(own.method) for own in scores)) + 2
    lines = [
        f"{excerpt.waveform.name}, {excerpt.antennas} antenna(s): {'all' if excerpt.whole else 'the first'} "
        f"{excerpt.symbols} symbols, {excerpt.seconds * 1e3:.3g} ms of signal",
        "",
        f"{'method':{width}}{'held-out error':>14}{'its noise':>12}{'good frames':>13}{'time':>11}",
    ]
    for own in scores:
        if own.seconds is None:
            lines.append(f"{own.method:{width}}not run: {own.refusal}")
        else:
            frames = "-" if own.frames is None else f"{own.good_frames} of {own.frames}"
            figures = f"{own.error_db:11.2f} dB{own.noise_db:9.2f} dB{frames:>13}{own.seconds * 1e3:8.0f} ms"
            lines.append(f"{own.method:{width}}{figures}")
    return "\n".join([*lines, "", "The error includes the held-out pilots' own noise, which no method can predict."])


def _plot(scores: list[Score], path: Path) -> None:
    from matplotlib.figure import Figure

    columns = {"held-out pilot error (dB)": "error_db", "good frames": "good_frames", "time (s)": "seconds"}
    shown = {label: name for label, name in columns.items() if all(getattr(own, name) is not None for own in scores)}
    figure = Figure(figsize=(3.4 * len(shown), 1 + 0.3 * len(scores)), constrained_layout=True)
    for axes, (label, name) in zip(figure.subplots(1, len(shown), sharey=True), shown.items(), strict=True):
        axes.plot(
            [getattr(own, name) for own in scores[::-1]], [own.method for own in scores[::-1]], "o", clip_on=False
        )
        axes.set_xlabel(label)
        if name != "error_db":
            axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
        if name == "good_frames":
            axes.locator_params("x", integer=True)
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=120, format=plot_format(path))
