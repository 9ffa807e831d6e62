"""From samples to the strongest cell, or to the one that was asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from itertools import chain, product
from typing import Any, NamedTuple

from sparsechan.arrays import ComplexArray
from sparsechan.standards.lte.cell import BASE_FFT_LEN, CENTRAL_PRB, DUPLEX_MODES, DWPTS_LENGTHS, SLOT_PREFIXES, Cell
from sparsechan.standards.lte.cell_search import CFO_STEP_HZ, central_band, cfo_tiles, find_cells
from sparsechan.standards.lte.preset import lte
from sparsechan.standards.lte.survey import Survey
from sparsechan.sync.interface import Lock, Note
from sparsechan.waveform import Waveform

MOST_CELLS = 4  # Candidates that are surveyed in one search.
DOPPLERS_HZ = (70.0, 900.0)  # The spreads for which the MIB's channel is estimated: in a street, and on a fast train.
EQUAL_POWER = 0.7  # Among cells this near the strongest, the one with the clearest synchronisation signals wins.


class Attempt(NamedTuple):
    """Looks at `span` frames and moves on by `step`. A `quick` one tries only the lost cell, at the CFO that it had."""

    span: float
    step: float
    quick: bool = False


# A whole search takes longer than its samples last, so after the first few it skips ahead, and a radio never overruns.
FIRST_ATTEMPTS = [Attempt(4, 0), Attempt(8, 8)] + [Attempt(4, 4)] * 6
ATTEMPTS_AFTER_LOSS = [Attempt(1.5, 0, True), Attempt(2, 0), *[Attempt(1.5, 1.5, True)] * 4, Attempt(4, 0)]
ATTEMPTS_AFTER_LOSS += [Attempt(1.1, 2, True)] * 8
WAITING_ATTEMPT = Attempt(1.1, 5, True)
FRAMES_BETWEEN_SEARCHES = 28  # For each antenna.
ATTEMPTS_BETWEEN_SEARCHES = 32  # For each antenna, while a lost cell is awaited.


def layouts_for(asked: Mapping[str, Any]) -> list[Cell]:
    """The duplex modes and prefixes that fit a waveform's settings."""
    return [
        Cell(duplex=duplex, prefix=prefix)
        for duplex, prefix in product(DUPLEX_MODES, SLOT_PREFIXES)
        if asked["duplex"] in (None, duplex)
        and asked["prefix"] in (None, prefix)
        and asked["dwpts"] in (None, *DWPTS_LENGTHS[prefix])
    ]


class CellAcquisition:
    """Fills in what an `lte` waveform leaves open. A cell counts as found once its MIB's checksum has passed."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self._waveform, self._asked, self._antennas = waveform, waveform.parameters, antennas
        self._layouts = layouts_for(self._asked)
        self._tiles = cfo_tiles(self._asked)
        self._previous: Lock | None = None
        self._frame_len = waveform.frame_len
        self._attempts = self._turn = self.step = 0

    @property
    def span(self) -> int:
        return round(self._attempt.span * self._frame_len)

    def restart(self, previous: Lock) -> None:
        """Look for the cell of the `previous` lock first."""
        self._previous, self._attempts, self._turn = previous, 0, 0

    def search(self, samples: ComplexArray) -> Lock | None:
        """Return the strongest cell in `samples[rx, time]` that fits the waveform's settings."""
        attempt, previous, rate = self._attempt, self._previous, self._waveform.sample_rate
        self.step, self._attempts = round(attempt.step * self._frame_len), self._attempts + 1
        if samples.shape[1] < self._frame_len // 10:
            return None
        cell_id, layouts, tiles = self._asked["cell_id"], self._layouts, self._tiles
        likeliest = min(tiles, key=lambda centre_hz: abs(centre_hz - (previous.carrier_offset_hz if previous else 0)))
        if attempt.quick and previous:
            cell = Cell.of(previous.waveform)
            cell_id, layouts, tiles = cell.cell_id, [cell], {likeliest: (previous.carrier_offset_hz - likeliest,)}
        elif self._attempts > (2 if previous else len(FIRST_ATTEMPTS) // 2):
            # One tile at a time, so that a wider range costs no more. Every other turn is the likeliest one's.
            centre_hz = list(tiles)[(self._turn // 2 + 1) % len(tiles)] if self._turn % 2 else likeliest
            tiles, self._turn = {centre_hz: tiles[centre_hz]}, self._turn + 1
        for centre_hz, offsets_hz in tiles.items():
            centre = central_band(samples, rate, centre_hz)
            deep = cell_id is not None and not previous
            candidates = find_cells(centre, cell_id, layouts, offsets_hz, deep) if len(centre) else []
            surveys = [survey for each in candidates[:MOST_CELLS] if (survey := Survey(centre, each)).real]
            if attempt.quick:  # Three subcarriers away, one port's pilots pass for the other's.
                surveys = [each for each in surveys if abs(each.candidate.offset_hz - offsets_hz[0]) < CFO_STEP_HZ / 2]
            strong = EQUAL_POWER * max((survey.power for survey in surveys), default=0)
            surveys.sort(key=lambda survey: -min(survey.power, strong))
            for survey in chain(surveys, _of_single_antennas(centre, surveys)):
                if lock := self._lock(survey, samples, centre_hz, attempt.quick):
                    return lock
        return None

    @property
    def _attempt(self) -> Attempt:
        first = FIRST_ATTEMPTS if self._previous is None else ATTEMPTS_AFTER_LOSS
        if self._attempts < len(first):
            return first[self._attempts]
        if self._previous is None:
            return Attempt(4, FRAMES_BETWEEN_SEARCHES * self._antennas)
        return WAITING_ATTEMPT if self._attempts % (ATTEMPTS_BETWEEN_SEARCHES * self._antennas) else Attempt(4, 0)

    def _lock(self, survey: Survey, samples: ComplexArray, centre_hz: float, quick: bool) -> Lock | None:
        """It can do without the MIB if the settings, or the lock before, tell what that says."""
        asked, candidate, fft_len = self._asked, survey.candidate, self._waveform.fft_len
        seen, known = candidate.cell, self._previous and Cell.of(self._previous.waveform)
        if known and (known.cell_id, known.duplex, known.prefix) != (seen.cell_id, seen.duplex, seen.prefix):
            known = None
        ports, prb = (known.ports, known.prb) if known else (None, None)
        notes: tuple[Note, ...] = ()
        if None in (asked["cell_id"], asked["ports"], asked["prb"]) and not (quick and known):
            if told := next(filter(None, map(survey.read_mib, DOPPLERS_HZ)), None):
                ports, prb = told[0], told[1].prb
                if told[1].blank:
                    ports, prb = survey.measure_grid(samples, fft_len, centre_hz)
                    notes = _blank_mib_notes(ports, prb, fft_len)
            elif not known:
                return None
        cell = replace(seen, ports=asked["ports"] or ports or seen.ports, prb=asked["prb"] or prb or seen.prb)
        if self._previous and known and (known.ports, known.prb) == (cell.ports, cell.prb):
            waveform = self._previous.waveform
        elif cell.duplex == "FDD":
            waveform = lte(**{**asked, **asdict(cell), "tdd_config": None, "dwpts": None})
        else:
            waveform = lte(**{**asked, **asdict(survey.tdd_layout(cell, asked["tdd_config"], asked["dwpts"]))})
        start = candidate.start * fft_len / BASE_FFT_LEN
        return Lock(waveform, start, candidate.offset_hz + centre_hz, candidate.drift * 1e6, notes)


def _of_single_antennas(centre: ComplexArray, surveys: list[Survey]) -> Iterator[Survey]:
    """Antennas with different CFOs spoil each other's survey, so the first is made again for a few of them alone."""
    for row in centre[:MOST_CELLS] if surveys and len(centre) > 1 else ():
        if (survey := Survey(row[None], surveys[0].candidate)).real:
            yield survey


def _blank_mib_notes(ports: int, prb: int, fft_len: int) -> tuple[Note, ...]:
    if (ports, prb) == (1, CENTRAL_PRB):  # As the MIB says, so it may be a true one.
        return ()
    width = f"at least {prb}" if 12 * prb + 2 > fft_len else str(prb)
    text = f"the MIB is all zeros, as in a test model; the reference signals show {width} resource blocks"
    return (Note(f"{text} and {ports} port{'s' * (ports > 1)}"),)
