"""`sparsechan pilots`: rate a waveform's pilots for a channel's spread, and propose better ones."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from sparsechan.analysis.pilot_design import Pattern, overhead, patterns
from sparsechan.analysis.pilot_rating import Conditions, Rating, rate
from sparsechan.checks import quantity, real_number, whole_number
from sparsechan.cli import DONE
from sparsechan.cli.outputs import check_output, plot_format
from sparsechan.cli.settings import add_settings_flag
from sparsechan.estimation import criteria
from sparsechan.standards import PRESETS, load_waveform
from sparsechan.waveform import Waveform

JSON_VERSION = 1
SHOWN = 4
WORTHWHILE_DB = 0.2


class Row(NamedTuple):
    """A rated layout: a proposal, or with no `pattern` the waveform's own."""

    pattern: Pattern | None
    overhead: float
    rating: Rating

    @property
    def name(self) -> str:
        return str(self.pattern or "as they are")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("waveform", metavar="NAME_OR_YAML", help=f"a waveform file, or one of {', '.join(PRESETS)}")
    add_settings_flag(parser)
    add("--delay-spread", metavar="SECONDS", help="first path to last, such as 2.5us (default: the delay window)")
    add("--doppler", metavar="HZ", default=0.0, help="the largest Doppler shift (default: 0)")
    add("--snr", metavar="DB", type=float, default=20.0, help="of a pilot of unit power (default: 20)")
    add("--symbols", metavar="N", type=int, default=28, help="how many an estimator may use together (default: 28)")
    add("--out", metavar="FILE", type=Path, help="write the best proposal as a waveform file")
    add("--plot", metavar="FILE", type=Path, help="draw the error over the band to this PNG, SVG or PDF file")
    add("--force", action="store_true", help="overwrite those files if they exist")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    waveform = load_waveform(arguments.waveform, **dict(arguments.settings))
    if waveform.covers or waveform.precoding_block:
        raise ValueError(f"{waveform.name} has cover codes or precoding blocks, for which the bound does not hold")
    conditions = _conditions(arguments, waveform)
    for path in filter(None, (arguments.out, arguments.plot)):
        check_output(path, arguments.force)
    if arguments.plot:
        plot_format(arguments.plot)
    own = _row(None, waveform, conditions)
    proposals = [_row(pattern, pattern.applied(waveform), conditions) for pattern in patterns(waveform, conditions)]
    rows = [own, *sorted(proposals, key=lambda row: row.rating.mean_db)[:SHOWN]]
    if arguments.out:
        if len(rows) == 1 or rows[1].pattern is None:
            raise ValueError(f"{waveform.name} is all training, so there are no pilots to propose; leave out --out")
        document = rows[1].pattern.document(waveform, conditions)
        arguments.out.write_text(yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=116))
        if not (waveform.data | waveform.pilots.any(axis=0))[waveform.training_symbols :, waveform.columns].all():
            print(f"note: {arguments.out} also uses the elements that {waveform.name} leaves empty", file=sys.stderr)
    if arguments.plot:
        _plot(rows, waveform, arguments.plot)
    checks = _criteria(waveform, conditions)
    print(
        json.dumps(_as_json(conditions, checks, rows)) if arguments.json else _text(waveform, conditions, checks, rows)
    )
    return DONE


def _conditions(arguments: argparse.Namespace, waveform: Waveform) -> Conditions:
    spread, spacing = arguments.delay_spread, waveform.carrier_spacing
    spread = waveform.delay_window.width if spread is None else quantity("--delay-spread", spread, "s")
    return Conditions(
        real_number("--delay-spread in seconds (write 2.5us for microseconds)", spread, 1e-12, 1 / spacing),
        real_number("--doppler in hertz", quantity("--doppler", arguments.doppler, "Hz"), 0, spacing),
        real_number("--snr", arguments.snr, -20, 60),
        whole_number("--symbols", arguments.symbols, 1, 128),
    )


def _row(pattern: Pattern | None, waveform: Waveform, conditions: Conditions) -> Row:
    """The first and the last transmit antenna lie furthest from the band's edges; a standard may favour some."""
    antennas = {0, waveform.transmitters - 1} if pattern else range(waveform.transmitters)
    worst = max((rate(waveform, conditions, tx) for tx in antennas), key=lambda rating: rating.mean_db)
    return Row(pattern, overhead(waveform), worst)


def _criteria(waveform: Waveform, conditions: Conditions) -> list[criteria.Criterion]:
    """On the usual gap between the subcarriers that have pilots, and the longest between the symbols that do."""
    held = waveform.pilots[:, waveform.rows(np.arange(2 * waveform.symbols + 1))] != 0
    moving = conditions.doppler > 0 and waveform.pilots[:, waveform.training_symbols :].any(axis=(1, 2)).all()
    counted = held[:, waveform.training_symbols * moving : waveform.symbols].any(axis=1)
    step = max(float(np.median(np.diff(np.flatnonzero(own)))) if own.sum() > 1 else waveform.fft_len for own in counted)
    times = [np.r_[0, waveform.symbol_times(np.flatnonzero(own))] for own in held.any(axis=2)]
    interval = max(float(np.diff(own).max()) for own in times) or waveform.fft_len / waveform.sample_rate
    return [
        criteria.pilot_spacing(step, waveform.carrier_spacing, conditions.delay_spread),
        criteria.pilot_interval(interval, conditions.doppler),
    ]


def _as_json(conditions: Conditions, checks: list[criteria.Criterion], rows: list[Row]) -> dict[str, Any]:
    own, *proposals = (
        {"name": row.name, "overhead": row.overhead, "mean_error_db": row.rating.mean_db,
         "worst_error_db": row.rating.worst_db}
        for row in rows
    )  # fmt: skip
    return {
        "version": JSON_VERSION, "delay_spread_s": conditions.delay_spread, "doppler_hz": conditions.doppler,
        "snr_db": conditions.snr_db, "symbols": conditions.symbols, "pilots": own, "proposals": proposals,
        "criteria": [{"name": c.name, "holds": bool(c), "value": c.value, "limit": c.limit} for c in checks],
    }  # fmt: skip


def _text(waveform: Waveform, conditions: Conditions, checks: list[criteria.Criterion], rows: list[Row]) -> str:
    width = max(len(row.name) for row in rows)
    lines = [
        f"{waveform.name}: delay spread {conditions.delay_spread * 1e6:.3g} µs, Doppler {conditions.doppler:g} Hz, "
        f"SNR {conditions.snr_db:g} dB, over {conditions.symbols} symbols",
        *map(str, checks),
        "",
        f"{'pilots':{width}}  overhead  mean error  worst error",
    ]
    for row in rows:
        lines.append(
            f"{row.name:{width}}{row.overhead:10.1%}{row.rating.mean_db:9.1f} dB{row.rating.worst_db:10.1f} dB"
        )
    gain = rows[0].rating.mean_db - min(row.rating.mean_db for row in rows)
    if gain < WORTHWHILE_DB:
        return "\n".join([*lines, "", "No proposal is worth a change."])
    return "\n".join([*lines, "", f"{rows[1].name} lowers the mean error by {gain:.1f} dB; --out FILE writes it."])


def _plot(rows: list[Row], waveform: Waveform, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), constrained_layout=True)
    axes = figure.add_subplot(xlabel="subcarrier", ylabel="error bound, mean over symbols (dB)")
    for row in rows:
        axes.plot(waveform.carriers, 10 * np.log10(row.rating.error.mean(axis=0)), label=row.name)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120, format=plot_format(path))
