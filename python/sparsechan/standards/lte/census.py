"""Naming all cells in a stretch of samples, each by its own synchronisation signals and MIB."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from sparsechan.arrays import ComplexArray
from sparsechan.standards.lte.acquisition import DOPPLERS_HZ, layouts_for
from sparsechan.standards.lte.cell import BASE_RATE
from sparsechan.standards.lte.cell_search import CFO_STEP_HZ, FRAME, Candidate, central_band, cfo_tiles, find_cells
from sparsechan.standards.lte.preset import lte
from sparsechan.standards.lte.survey import Survey
from sparsechan.waveform import Waveform

FIRST_FRAMES, LATER_FRAMES = 8, 4  # That a search takes: until a cell has shown the radio's CFO, and afterwards.
MOST_SURVEYS = 12


class Census:
    """See CellSearch. Base stations keep their carriers within 0.1 ppm, so the first cell's CFO serves for the rest.

    So does its duplex mode, which goes with the band.
    """

    def __init__(self, waveform: Waveform, sample_rate: float) -> None:
        self._asked, self._rate, self._layouts = waveform.parameters, sample_rate, layouts_for(waveform.parameters)
        self._tiles = cfo_tiles(self._asked)
        self._tuning: tuple[float, float] | None = None  # The tile's centre, and the CFO from there.

    @property
    def span(self) -> int:
        return round((LATER_FRAMES if self._tuning else FIRST_FRAMES) * FRAME / BASE_RATE * self._rate)

    def search(self, samples: ComplexArray, known: Collection[int]) -> list[Waveform]:
        if samples.shape[1] / self._rate < FRAME / BASE_RATE / 10 or self._asked["cell_id"] in known:
            return []
        found: dict[int, tuple[float, Waveform]] = {}
        for centre_hz, offsets_hz in ({self._tuning[0]: ()} if self._tuning else self._tiles).items():
            if not len(centre := central_band(samples, self._rate, centre_hz)):
                continue
            if not self._tuning:
                candidates = find_cells(
                    centre, self._asked["cell_id"], self._layouts, offsets_hz, self._asked["cell_id"] is not None
                )
                for survey, waveform in self._confirmed(centre, centre_hz, candidates, known):
                    found[survey.candidate.cell.cell_id] = survey.power, waveform
                    self._tuning = self._tuning or (centre_hz, survey.candidate.offset_hz)
                duplexes = {waveform.parameters["duplex"] for _, waveform in found.values()}
                self._layouts = [own for own in self._layouts if own.duplex in duplexes] or self._layouts
            if self._tuning:  # At one CFO, a strong PSS's side peaks at others no longer crowd out weaker cells.
                candidates = find_cells(centre, self._asked["cell_id"], self._layouts, self._tuning[1:], deep=True)
                for survey, waveform in self._confirmed(centre, centre_hz, candidates, {*known, *found}):
                    found[survey.candidate.cell.cell_id] = survey.power, waveform
                break
        return [waveform for _, waveform in sorted(found.values(), key=lambda pair: -pair[0])]

    def _confirmed(
        self, centre: ComplexArray, centre_hz: float, candidates: list[Candidate], known: Collection[int]
    ) -> Iterator[tuple[Survey, Waveform]]:
        for candidate in [own for own in candidates if own.cell.cell_id not in known][:MOST_SURVEYS]:
            survey = Survey(centre, candidate)
            if survey.real and (told := next(filter(None, map(survey.read_mib, DOPPLERS_HZ)), None)):
                cell = replace(candidate.cell, ports=told[0], prb=told[1].prb)
                # A test model's MIB says nothing, so the chain measures its grid.
                names = ("cell_id", "duplex", "prefix", *(() if told[1].blank else ("ports", "prb")))
                stated = {name: getattr(cell, name) for name in names if self._asked[name] is None}
                stated |= {"expected_cfo": round(centre_hz + survey.candidate.offset_hz), "max_cfo": CFO_STEP_HZ}
                yield survey, lte(**{"neighbours": "all", **self._asked, **stated})
