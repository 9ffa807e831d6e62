"""Real LTE recordings: the error on held-out pilots, the MIBs that pass, and the added noise that halves them."""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan import Waveform, estimate, estimate_grid, load_waveform
from sparsechan.arrays import ComplexArray
from sparsechan.link.receiver import Receiver
from sparsechan.recording import open_recording
from sparsechan.simulation.impairments import complex_noise
from sparsechan.standards.lte import STANDARD
from sparsechan.standards.lte.cell import Cell
from sparsechan.sync.interface import Symbols

METHODS = ("auto", "linear")
LONGEST_S = 0.16  # Of a recording, for all but the count of MIBs.
HELD_OUT = 5  # One in this many of each symbol's pilots.
SETTLING_FRAMES = 2
NOISE_STEP_DB = 2.0
FRAME_RATE = 100


@dataclass(frozen=True)
class LteRecording:
    """A file, and the cells that a separate decoder found in it."""

    path: Path
    datatype: str
    sample_rate: float
    cells: list[dict[str, Any]]

    def samples(self, duration: float = np.inf) -> ComplexArray:
        chunks = open_recording([self.path], self.sample_rate, self.datatype).chunks()
        samples = np.concatenate([chunk for chunk in chunks if isinstance(chunk, np.ndarray)], axis=1)
        return samples[:, : int(min(duration * self.sample_rate, samples.shape[1]))]

    def synchronise(self, samples: ComplexArray) -> list[Symbols]:
        waveform = load_waveform("lte", cell_id=self.cells[0]["cell_id"], sample_rate=self.sample_rate)
        synchroniser = STANDARD.synchroniser(waveform, 1)
        return synchroniser.push(samples) + synchroniser.flush()


def read_recordings(folder: Path) -> list[LteRecording]:
    listed = json.loads((folder / "expected.json").read_text())
    return [
        LteRecording(folder / name, *map(listed[name].get, ("datatype", "sample_rate", "cells"))) for name in listed
    ]


def whole_frames(recording: LteRecording) -> tuple[Waveform, ComplexArray]:
    """The cell's waveform, and its symbols[rx, symbol, fft_len] from the start of a frame."""
    pieces = recording.synchronise(recording.samples(LONGEST_S))
    waveform, values = pieces[0].waveform, np.concatenate([piece.values for piece in pieces], axis=1)
    return waveform, values[:, -pieces[0].first % waveform.symbols :]


def held_out_errors(recording: LteRecording, scored_symbols: int = 100) -> dict[str, float]:
    """How far each estimate is from pilots that it has not seen, in dB of their power. Their own noise is included."""
    full, received = whole_frames(recording)
    kept = full.pilots * (np.cumsum(full.pilots != 0, axis=2) % HELD_OUT != HELD_OUT // 2 + 1)
    waveform = Waveform(
        pilots=kept, sample_rate=full.sample_rate, prefixes=full.prefixes, carriers=full.carriers,
        delay_window=full.delay_window, lookahead=full.lookahead,
    )  # fmt: skip
    grids = {method: estimate_grid(received, waveform, method=method).response[0] for method in METHODS}
    later = np.arange(SETTLING_FRAMES * full.symbols, received.shape[1])
    later = later[kept[0, full.rows(later)].any(axis=1)]
    errors, power = dict.fromkeys(("tracking", "one symbol", "linear"), 0.0), 0.0
    for symbol in np.random.default_rng(0).choice(later, scored_symbols, replace=False):
        for port, sent in enumerate(full.pilots[:2, symbol % full.symbols]):
            seen = np.flatnonzero(kept[port, symbol % full.symbols])
            unseen, centre = np.setdiff1d(np.flatnonzero(sent), seen), full.fft_len // 2
            observed = received[0, symbol] * sent.conj()
            alone = estimate(
                observed[None, seen], seen - centre, unseen - centre,
                carrier_spacing=full.carrier_spacing, delay_window=full.delay_window,
            )  # fmt: skip
            guesses = grids["auto"][port, symbol, unseen], alone.response[0], grids["linear"][port, symbol, unseen]
            for name, guess in zip(errors, guesses, strict=True):
                errors[name] += float(np.sum(np.abs(guess - observed[unseen]) ** 2))
            power += float(np.sum(np.abs(observed[unseen]) ** 2))
    return {name: 10 * np.log10(error / power) for name, error in errors.items()}


def count_mibs(pieces: list[Symbols], method: str) -> int:
    batches = Receiver(pieces[0].waveform, 1, method)._receive(pieces, ended=True) if pieces else []
    return sum(frame.crc_ok for batch in batches for frame in batch.frames)


def mib_power(recording: LteRecording) -> float:
    """The mean power that is received in the MIB's resource elements."""
    waveform, received = whole_frames(recording)
    rows = np.isin(waveform.rows(np.arange(received.shape[1])), Cell.of(waveform).pbch_rows)
    return float(np.mean(np.abs(received[:, rows][..., waveform.fft_len // 2 + np.r_[-36:0, 1:37]]) ** 2))


def crossing(surplus: Callable[[float], float], step_db: float = NOISE_STEP_DB) -> float:
    """The noise level at which the `surplus` of MIBs falls to zero, or NaN if there is none without noise."""
    surplus, level_db = cache(surplus), 0.0
    if surplus(-np.inf) <= 0:
        return np.nan
    while surplus(level_db) <= 0:
        level_db -= step_db
    while surplus(level_db + step_db) > 0:
        level_db += step_db
    return level_db + step_db * surplus(level_db) / (surplus(level_db) - surplus(level_db + step_db))


def tolerated_noise(recording: LteRecording, trials: int) -> dict[str, float]:
    """The noise at which half of the MIBs fail, in dB above the power in their cells; NaN if they do without any.

    It is added to the samples, so the cell search and the synchroniser have to bear it too.
    """
    samples, power = recording.samples(LONGEST_S), mib_power(recording)
    half = trials * round(samples.shape[1] / recording.sample_rate * FRAME_RATE) / 2
    noises = [complex_noise(np.random.default_rng(trial), samples.shape, power) for trial in range(trials)]

    @cache
    def found(level_db: float) -> list[list[Symbols]]:
        return [recording.synchronise(samples + noise * 10 ** (level_db / 20)) for noise in noises]

    def surplus(method: str, level_db: float) -> float:
        return sum(count_mibs(pieces, method) for pieces in found(level_db)) - half

    return {method: crossing(partial(surplus, method)) for method in METHODS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the recordings, with their expected.json")
    parser.add_argument("--trials", type=int, default=2, help="draws of the added noise; 0 leaves that part out")
    arguments = parser.parse_args()
    print(
        "file | cell | held-out dB: tracking, one symbol, linear | MIBs: auto, linear, listed | noise dB: auto, linear"
    )
    for recording in read_recordings(arguments.folder):
        if recording.cells:
            cell, pieces = recording.cells[0], recording.synchronise(recording.samples())
            mibs = [*(count_mibs(pieces, method) for method in METHODS), cell["mibs_by_plain_averaging"]]
            noise = tolerated_noise(recording, arguments.trials) if arguments.trials else {}
            print(
                recording.path.name, cell["cell_id"],
                ", ".join(f"{error:.2f}" for error in held_out_errors(recording).values()),
                ", ".join(map(str, mibs)) + f" of {cell['frames']}",
                ", ".join(f"{level:.1f}" for level in noise.values()), sep=" | ", flush=True,
            )  # fmt: skip


if __name__ == "__main__":
    main()
