"""Receiving every cell in a stream.

The standard's search names cells now and then, and each gets a chain of its own, unless one that runs already has it
as a neighbour.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.link.cell_meter import CellMeter, received_power
from sparsechan.link.chain import Chain, Run
from sparsechan.link.neighbours import Overheard
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.link.summary import summarise
from sparsechan.link.tallies import ChannelTally, EvmTally, FrameTally
from sparsechan.recording import Gap
from sparsechan.standards import standard_named
from sparsechan.waveform import Waveform

VERSION = 1
SEARCH_INTERVAL_S = 1.02  # An odd multiple of 20 ms, which comes to every part of a longer period in turn.
IDLE_SHARE = 0.25  # Until there is a cell, a search waits only for this share of the time so far.
FEW_TRIES = 4
LISTED = ("frames", "snr_db", "clock_offset_ppm", "delay_spread_s", "frequency_hz", "beams")  # Of a cell's summary.


class Keeper(Protocol):
    """Stores one cell's channel."""

    def add(self, frame: FrameTag, first: int, resumed: bool, channels: Sequence[ChannelBatch]) -> None: ...

    def finish(self, summary: dict[str, Any], identity: dict[str, Any]) -> None: ...

    def discard(self) -> None: ...


class HeardCell:
    """A cell as one `chain` receives it: as its own, or as a neighbour, which has `tallies` of its own."""

    def __init__(self, chain: Chain, origin: RadioTime, tallies: tuple[ChannelTally, EvmTally, FrameTally]) -> None:
        self.chain, self.meter, self.tallies = chain, CellMeter(origin), tallies
        self.latest: FrameTag | None = None
        self.keeper: Keeper | None = None
        self.stated: dict[str, Any] = {}  # Those of the waveform's settings that its frames state.

    def add(self, frame: FrameTag, first: int, resumed: bool, channels: Sequence[ChannelBatch]) -> None:
        self.latest = frame
        self.meter.add(frame, first, channels)
        if self.keeper:
            self.keeper.add(frame, first, resumed, channels)

    def overhear(self, run: Run, batch: Overheard) -> None:
        frame, (channel, evm, frames) = replace(run.frame, waveform=batch.waveform), self.tallies
        self.add(frame, batch.first, run.symbols.resumed and batch.first == run.symbols.first, batch.channels)
        channel.add(batch.channels[-1].statistics, sum(own.symbols for own in batch.channels), frame.time)
        frames.note(batch.waveform, batch.decoder)
        for decoded in batch.frames:
            frames.add(decoded, frame.start)
            evm.add_measured(decoded.fields.get("evm"), frame.start)
            self.stated |= {key: decoded.fields[key] for key in batch.waveform.parameters.keys() & decoded.fields}

    def is_proved_by(self, batch: Overheard) -> bool:
        """Only checksums prove that a neighbour is a cell, and after many tries one may pass by chance."""
        frames = self.tallies[2]
        return any(frame.crc_ok for frame in batch.frames) and (frames.crc_ok > 0 or frames.found < FEW_TRIES)

    def serves(self, waveform: Waveform) -> bool:
        """Whether a chain for that waveform could do no better."""
        frames, own = self.tallies[2], self.latest.waveform if self.latest else waveform
        same_grid = (own.transmitters, len(own.carriers)) == (waveform.transmitters, len(waveform.carriers))
        return same_grid and 2 * frames.crc_ok > frames.found

    def summary(self) -> dict[str, Any]:
        """As `replay` gives it."""
        whole = self.chain.summary()
        if self.tallies is not self.chain.tallies:
            whole |= summarise(self.chain.stream, self.latest, *self.tallies, False)
        whole["waveform"] |= self.stated
        return whole | self.meter.measured()


class CellScan:
    """Push a stream's samples and gaps, `finish`, and `close` in any case. `keep` makes a Keeper for a cell's number.

    The `waveform` holds the settings that all cells must fit. The stream starts at the time `origin`.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, sample_rate: float, frequency: float | None = None,
        origin: RadioTime | None = None, keep: Callable[[int], Keeper] | None = None,
    ) -> None:  # fmt: skip
        if not (make_search := standard_named(waveform.standard).cell_search):
            raise ValueError(f"the waveform {waveform.name} has no cells to list; use replay for it")
        self._make_search = partial(make_search, waveform, antennas, sample_rate)
        self._search, self._only = self._make_search(), waveform.parameters.get("cell_id")
        self._settings = list(waveform.parameters)  # The search adds settings of its own, which are not listed.
        self._antennas, self._rate, self._frequency, self._keep = antennas, sample_rate, frequency, keep
        self._origin = self._now = origin or RadioTime()
        self._chains: list[Chain] = []
        self._cells: dict[int, HeardCell] = {}
        self._before_retune: list[HeardCell] = []
        self._held: list[ComplexArray | Gap] = []  # The start of the next search's span.
        self._until_search = self.samples = 0

    def push(self, samples: ComplexArray) -> None:
        """Take the next `samples[rx, time]`, which must not change afterwards."""
        while samples.shape[1]:
            missing = self._until_search or self._missing
            part, samples = samples[:, :missing], samples[:, missing:]
            self.samples += part.shape[1]
            if self._until_search:
                self._until_search -= part.shape[1]
                self._feed([part])
            else:
                self._held.append(part)
                if not self._missing:
                    self._look()

    def skip(self, gap: Gap) -> None:
        """A search bridges a short gap. After a retune the cells are other ones."""
        retuned = None not in (gap.frequency, self._frequency) and gap.frequency != self._frequency
        if self._held and not retuned and gap.lost is not None and gap.lost < self._missing:
            return self._held.append(gap)
        self._look()
        if retuned:
            self._end_chains()
            self._before_retune += self._cells.values()
            self._search, self._cells, self._until_search = self._make_search(), {}, 0
        self._frequency = self._frequency if gap.frequency is None else gap.frequency
        self._feed([gap])

    def finish(self, interrupted: bool = False) -> dict[str, Any]:
        """Say that the stream has ended, and return what `sparsechan cells --json` prints."""
        if not interrupted:  # Or else a chain may be in the middle of a step, and must get no more samples.
            self._look()
        notes = dict.fromkeys(note for chain in self._chains for note in chain.stream.notes)
        self._end_chains(flush=not interrupted)
        listed = []
        for cell in (*self._before_retune, *self._cells.values()):
            if not cell.latest:
                continue
            summary, frames = cell.summary(), cell.tallies[2]
            if cell.keeper:
                cell.keeper.finish(summary, frames.identities.get(cell.latest.waveform, {}))
            settings = {
                key: summary["waveform"][key] for key in self._settings if summary["waveform"].get(key) is not None
            }
            entry = {"cell_id": settings.pop("cell_id"), **cell.meter.measured(), "waveform": settings}
            listed.append(entry | {key: summary[key] for key in (*LISTED, *frames.facts) if key in summary})
        listed.sort(key=lambda entry: np.inf if entry["rsrp_db"] is None else -entry["rsrp_db"])
        return {
            "version": VERSION, "cells": listed, "antennas": self._antennas, "sample_rate_hz": self._rate,
            "duration_s": self.samples / self._rate, "notes": list(notes),
        }  # fmt: skip

    def close(self) -> None:
        """End the chains' threads."""
        for chain in self._chains:
            chain.pipeline.stop()

    @property
    def _missing(self) -> int:
        return self._search.span - sum(own.lost or 0 if isinstance(own, Gap) else own.shape[1] for own in self._held)

    def _feed(self, pieces: Sequence[ComplexArray | Gap]) -> None:
        self._now = self._play(pieces, self._chains, self._now)

    def _play(self, pieces: Sequence[ComplexArray | Gap], chains: Sequence[Chain], time: RadioTime) -> RadioTime:
        """Give the chains what starts at that time, and return when it ends."""
        for piece in pieces:
            if isinstance(piece, Gap):
                known = piece.lost is not None or piece.time is None
                time = time.after((piece.lost or 0) / self._rate) if known else RadioTime().after(piece.time or 0)
                for chain in chains:
                    chain.stream.announce(time, frequency=self._frequency, broken=piece.lost is None)
            else:
                time = time.after(piece.shape[1] / self._rate)
                for chain in chains:
                    chain.stream.push(piece)
        return time

    def _look(self) -> None:
        """Search the held samples. Meanwhile the chains run without threads, so that it is clear what they have."""
        if not self._held:
            return
        pieces, start, span, self._held = self._held, self._now, self._search.span, []
        silence = np.zeros((self._antennas, 1), np.complex64)
        samples = np.hstack([silence.repeat(own.lost or 0, 1) if isinstance(own, Gap) else own for own in pieces])
        self.close()
        known = set(self._cells)
        self._feed(pieces)
        for waveform in self._search.search(samples, known):
            if overheard := self._cells.get(waveform.parameters["cell_id"]):
                if overheard.serves(waveform):
                    continue
                if overheard.keeper:
                    overheard.keeper.discard()
            self._play(pieces, [self._start(waveform, start)], start)
        wait = SEARCH_INTERVAL_S * self._rate * samples.shape[1] / span - samples.shape[1]
        self._until_search = max(round(wait if self._chains else min(wait, IDLE_SHARE * self.samples)), 0)
        for chain in self._chains:
            chain.pipeline.start()

    def _start(self, waveform: Waveform, time: RadioTime) -> Chain:
        neighbours: dict[int, HeardCell] = {}
        chain = Chain(
            waveform, self._antennas, lambda run: self._take(cell, neighbours, run), lambda topic, message: None,
            input_rate=self._rate,
        )  # fmt: skip
        chain.wants_cells = lambda: False
        chain.stream.announce(time, frequency=self._frequency)
        cell = self._cells[waveform.parameters["cell_id"]] = HeardCell(chain, self._origin, chain.tallies)
        self._chains.append(chain)
        return chain

    def _take(self, cell: HeardCell, neighbours: dict[int, HeardCell], run: Run) -> None:
        symbols, powers = run.symbols, received_power(run)
        if self._keep and not cell.keeper:
            cell.keeper = self._keep(symbols.waveform.parameters["cell_id"])
        cell.add(run.frame, symbols.first, symbols.resumed, run.channels)
        heard = {cell}
        for batch in run.neighbours if self._only is None else ():
            if (cell_id := batch.waveform.parameters["cell_id"]) not in neighbours:
                tallies = ChannelTally(self._antennas, 1, _ignore), EvmTally(1, _ignore), FrameTally(_ignore)
                neighbours[cell_id] = HeardCell(cell.chain, self._origin, tallies)
            heard.add(neighbour := neighbours[cell_id])
            if neighbour.is_proved_by(batch) and self._cells.setdefault(cell_id, neighbour) is neighbour:
                neighbour.keeper = neighbour.keeper or (self._keep(cell_id) if self._keep else None)
            elif self._cells.get(cell_id, neighbour) is not neighbour:
                continue
            neighbour.overhear(run, batch)
        for own in heard:
            own.meter.add_received(symbols.waveform.beam_of(symbols.first), powers)

    def _end_chains(self, flush: bool = True) -> None:
        for chain in self._chains if flush else ():
            chain.flush()
        self.close()
        self._chains = []


def _ignore(message: Any) -> None:
    pass
