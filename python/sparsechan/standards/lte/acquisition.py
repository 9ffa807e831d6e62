"""From samples to the strongest cell, or to the one that was asked for."""

from dataclasses import asdict, replace
from itertools import product

from sparsechan.arrays import ComplexArray
from sparsechan.standards.lte.cell import BASE_FFT_LEN, DUPLEX_MODES, DWPTS_LENGTHS, SLOT_PREFIXES, Cell
from sparsechan.standards.lte.cell_search import OFFSETS_HZ, Sighting, central_band, find_cells
from sparsechan.standards.lte.preset import lte
from sparsechan.standards.lte.survey import Survey
from sparsechan.sync.interface import Lock
from sparsechan.waveform import Waveform

MOST_CELLS = 4
EQUAL_POWER = 0.7  # Among cells this near the strongest, the one with the clearest synchronisation signals wins.

# Each attempt is (span, step) in frames, and whether it looks for the lost cell alone, at the offset that it had.
# A whole search takes longer than its samples last, so after the first few it skips ahead, and a radio never overruns.
FIRST_ATTEMPTS = [(4, 0, False), (8, 8, False)] + [(4, 4, False)] * 6
QUICK_ATTEMPT = (1.5, 1.5, True)
ATTEMPTS_AFTER_LOSS = [(1.5, 0, True), (2, 0, False)] + [QUICK_ATTEMPT] * 4 + [(4, 0, False)]
FRAMES_BETWEEN_SEARCHES = 24  # For each antenna.


class CellAcquisition:
    """Fills in what an `lte` waveform leaves open. A cell counts as found once its MIB's checksum has passed."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self._waveform, self._asked, self._rest = waveform, waveform.parameters, FRAMES_BETWEEN_SEARCHES * antennas
        self._layouts = [
            Cell(duplex=duplex, prefix=prefix)
            for duplex, prefix in product(DUPLEX_MODES, SLOT_PREFIXES)
            if self._asked["duplex"] in (None, duplex)
            and self._asked["prefix"] in (None, prefix)
            and self._asked["dwpts"] in (None, *DWPTS_LENGTHS[prefix])
        ]
        self._previous: Lock | None = None
        self._attempts = self.step = 0

    @property
    def span(self) -> int:
        return round(self._attempt[0] * self._waveform.frame_len)

    def restart(self, previous: Lock) -> None:
        """Look for the cell of the `previous` lock first."""
        self._previous, self._attempts = previous, 0

    def search(self, samples: ComplexArray) -> Lock | None:
        """Return the strongest cell in `samples[rx, time]` that fits the waveform's settings."""
        _, step, quick = self._attempt
        self.step, self._attempts = round(step * self._waveform.frame_len), self._attempts + 1
        if samples.shape[1] < self._waveform.frame_len // 10 or not samples.any():
            return None
        centre = central_band(samples, self._waveform.sample_rate)
        if quick and self._previous:
            cell = Cell.of(self._previous.waveform)
            sightings = find_cells(centre, cell.cell_id, [cell], [self._previous.carrier_offset_hz])
        else:
            sightings = find_cells(centre, self._asked["cell_id"], self._layouts, OFFSETS_HZ)
        surveys = [Survey(centre, sighting) for sighting in sightings[:MOST_CELLS]]
        surveys = [survey for survey in surveys if survey.real]
        strong = EQUAL_POWER * max((survey.power for survey in surveys), default=0)
        for survey in sorted(surveys, key=lambda survey: -min(survey.power, strong)):
            if waveform := self._describe(survey):
                return self._lock(waveform, survey.sighting)
        return None

    @property
    def _attempt(self) -> tuple[float, float, bool]:
        first = FIRST_ATTEMPTS if self._previous is None else ATTEMPTS_AFTER_LOSS
        if self._attempts < len(first):
            return first[self._attempts]
        if self._previous is None:
            return 4, self._rest, False
        return QUICK_ATTEMPT if self._attempts % (2 * self._rest) else (4, 0, False)

    def _describe(self, survey: Survey) -> Waveform | None:
        """The cell's waveform. It can do without the MIB if the settings, or the lock before, tell what that says."""
        asked, seen = self._asked, survey.sighting.cell
        known = self._previous and Cell.of(self._previous.waveform)
        if known and (known.cell_id, known.duplex, known.prefix) != (seen.cell_id, seen.duplex, seen.prefix):
            known = None
        if None in (asked["cell_id"], asked["ports"], asked["prb"]):
            # The plain estimator is ten times quicker, and enough for all but the weakest cells.
            told = survey.read_mib("spectral") or (known and (known.ports, known.prb)) or survey.read_mib("auto")
            if not told:
                return None
            seen = replace(seen, ports=told[0], prb=told[1])
        cell = replace(seen, ports=asked["ports"] or seen.ports, prb=asked["prb"] or seen.prb)
        if self._previous and known and (known.ports, known.prb) == (cell.ports, cell.prb):
            return self._previous.waveform
        if cell.duplex == "FDD":
            return lte(**{**asked, **asdict(cell), "tdd_config": None, "dwpts": None})
        return lte(**{**asked, **asdict(survey.tdd_layout(cell, asked["tdd_config"], asked["dwpts"]))})

    def _lock(self, waveform: Waveform, sighting: Sighting) -> Lock:
        start = sighting.start * waveform.fft_len / BASE_FFT_LEN
        return Lock(waveform, start, sighting.offset_hz, sighting.drift * 1e6)
