"""`sparsechan demo`: simulate a 2x4 link, replay it and plot the estimate."""

import argparse
import shlex
from pathlib import Path

from sparsechan.cli import DONE, NO_SIGNAL
from sparsechan.cli.replay import quiet_stdout
from sparsechan.cli.summary import describe

RECORDING, PLOT = "demo.sigmf-meta", "demo.png"
MARK = "Made by sparsechan demo"  # In each of its files, so that a later run replaces these and no others.
METHODS = ("auto", "linear")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("demo"), help="for its files (default: demo)")


def run(arguments: argparse.Namespace) -> int:
    from sparsechan.analysis.demo_figure import draw_demo
    from sparsechan.analysis.demo_link import ANTENNAS, DOPPLER_HZ, SNR_DB, DemoLink
    from sparsechan.blocks.flowgraphs.collector import collect
    from sparsechan.recording import open_recording

    folder = arguments.out.expanduser()
    recording, plot = folder / RECORDING, folder / PLOT
    _make_way(folder)
    link = DemoLink()
    print(
        f"Simulating {link.waveform.transmitters} streams of 16-QAM to {ANTENNAS} antennas, "
        f"at {SNR_DB:g} dB SNR for each and {DOPPLER_HZ:g} Hz Doppler.\n",
        flush=True,
    )
    link.save(recording, f"{MARK}: a simulated link")
    with quiet_stdout():
        runs = {method: collect(open_recording(recording), link.waveform, method=method) for method in METHODS}
    if not all(run.summary["found"] for run in runs.values()):
        print("The demo's own signal was not found, which is a fault; run 'sparsechan doctor'")
        return NO_SIGNAL
    scores = {method: link.score(run.times, run.response, run.cells) for method, run in runs.items()}
    ours, linear = scores.values()
    print(describe(runs["auto"].summary))
    print(f"\n{'':<24}{'channel error':>14}{'EVM':>10}{'wrong symbols':>16}")
    for label, score in (("sparsechan (auto)", ours), ("linear interpolation", linear)):
        print(f"{label:<24}{score.error_db:>11.1f} dB{100 * score.evm:>8.1f} %{100 * score.symbol_errors:>14.2f} %")
    print(f"\nThe error of our estimate is {linear.error_db - ours.error_db:.1f} dB lower.")
    draw_demo(link, ours, linear).savefig(plot, metadata={"Software": MARK})
    print(f"Plot: {plot}\nReplay it yourself: sparsechan replay {shlex.quote(str(recording))} {link.flags}")
    return DONE


def _make_way(folder: Path) -> None:
    """Make the folder, and refuse if any of the demo's names is taken by a file that it did not write."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; --out takes a folder")
    meta, plot = folder / RECORDING, folder / PLOT
    for path, witness in ((meta, meta), (meta.with_suffix(".sigmf-data"), meta), (plot, plot)):
        if path.is_symlink() or (path.exists() and not _is_marked(witness)):
            raise ValueError(f"{path} exists and is not the demo's own; move it, or choose another folder with --out")
    folder.mkdir(parents=True, exist_ok=True)


def _is_marked(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode() in file.read(1 << 16)
