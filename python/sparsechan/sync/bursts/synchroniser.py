"""The synchroniser for any waveform that comes in bursts. It works on all the bursts in a push at once."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.sync.buffer import SampleBuffer, chunks_of
from sparsechan.sync.bursts.demodulator import BurstDemodulator
from sparsechan.sync.bursts.detector import Detector
from sparsechan.sync.bursts.header import SYNC_FIELDS, Header
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

MAX_AMPLITUDE = 1e12  # Beyond this a sample is a fault, and its square would overflow single precision.
CHUNK = 1 << 19  # Samples at a time: enough for hundreds of bursts to share each call.
# A burst whose header is unreadable, or whose payload is cut off, is reported only with this score from the detector.
CERTAIN_SCORE = 1.5
# Training in the middle of a burst, such as 802.11n's, matches at most this share as well as the burst's own.
RIVAL_SHARE = 0.6


class _Claim(NamedTuple):
    """A burst's place in the queue, and its samples: when all about it is known, and when it can be given."""

    place: int
    start: int
    known: int
    complete: int
    busy_until: int
    share: float
    readable: bool


class BurstSynchroniser:
    """Finds each burst by its training, and gives it whole: as long as its `header` says, or as the waveform.

    The header may name another waveform for the rest of the burst.
    All antennas share one timing and one CFO, and the first path is at a delay of about zero. The search goes on
    during a burst, so a false or cut-off one that claims to be long holds up no other. Everything happens in the order
    of the samples at which it becomes possible, and so not in an order that depends on how the stream is cut.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, header: Header | None = None, max_cfo_hz: float | None = None
    ) -> None:
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self._waveform, self._header, self._detector = waveform, header, Detector(waveform, self.antennas, max_cfo_hz)
        self._demodulator = BurstDemodulator(waveform, header.settling if header else 0)
        self._waveforms, self._demodulators = header.waveforms if header else [waveform], [self._demodulator]
        self._least = header.least if header else waveform.training_symbols
        self._examined = header.head if header else self._least
        self._record = np.dtype(
            [(name, int) for name in ("start", "origin", "backoff", "spread", "known", "trained", "end")]
            + [("cfo", float), ("score", float), ("share", float), ("dc", np.complex64, (self.antennas,))]
            + [("header", header.record if header else SYNC_FIELDS)]
        )
        self._restart(0)

    @property
    def position(self) -> int:
        """The number of the next sample."""
        return self._buffer.end

    @property
    def horizon(self) -> int:
        """No burst that is still to come starts before this sample."""
        return int(self._queue["start"].min(initial=self._next_place - self._detector.before))

    def push(self, samples: ComplexArray | Sequence[ComplexArray]) -> list[Symbols]:
        """Take the next `samples[rx, time]`, and return the bursts that they complete."""
        bursts = []
        for rows in chunks_of(samples, self.antennas, CHUNK // self.antennas):
            self._append(rows)
            bursts += self._advance()
            self._buffer.discard(self.horizon - self._detector.training.guard)
        return bursts

    def interrupt(self, lost: int | None) -> list[Symbols]:
        """Say that `lost` samples are missing here, or None if their number is unknown."""
        end, detector = self._buffer.end, self._detector
        self._append(list(np.zeros((self.antennas, detector.after + self._demodulator.length(self._examined)))))
        # The last symbol of a burst that came late may lack its tail, and still be read.
        bursts = self._advance(end + detector.training.guard)
        self._restart(end + (lost or 0))
        return bursts

    def flush(self) -> list[Symbols]:
        """Say that the stream has ended."""
        return self.interrupt(None)

    def _restart(self, sample: int) -> None:
        # Silence before the stream lets a burst be found whose first samples are missing.
        silence = 2 * self._detector.before + self._detector.training.guard
        self._buffer = SampleBuffer(self.antennas, sample - silence)
        self._append(list(np.zeros((self.antennas, silence), np.complex64)))
        self._next_place, self._known = sample - self._detector.before, sample
        self._queue = np.zeros(0, self._record)  # The burst under way, if any, then those whose headers are to come.
        self._latest: _Claim | None = None
        self._under_way = False

    def _append(self, rows: list[ComplexArray]) -> None:
        self._buffer.borrow(rows)
        self._buffer.give_back()
        self._samples = self._buffer.view(self._buffer.end)
        for fresh in self._samples[:, -len(rows[0]) :]:
            parts = fresh.view(np.float32)
            if not -MAX_AMPLITUDE < parts.min() <= parts.max() < MAX_AMPLITUDE:
                fresh[~(np.maximum(abs(fresh.real), abs(fresh.imag)) < MAX_AMPLITUDE)] = 0

    def _advance(self, last_sample: int | None = None) -> list[Symbols]:
        """Do all that the samples allow. If the stream has ended, there is only padding after its `last_sample`."""
        self._detect()
        queue, length = self._queue, self._demodulator.length
        if last_sample is not None:
            queue = queue[queue["origin"] + length(self._least) <= last_sample]
        first, ready = int(self._under_way), int(np.searchsorted(queue["known"], self._buffer.end, "right"))
        given: list[tuple[int, int]] = []  # Places in the queue, and the sample up to which the burst is there.
        end = self._buffer.end if last_sample is None else last_sample
        for claim in self._read(queue[first:ready], first):
            if self._under_way and self._latest and self._latest.complete <= claim.known:
                given.append((self._latest.place, end))
                self._under_way = False
            if self._latest is None or claim.start >= self._latest.busy_until or self._beats(claim, self._latest):
                if self._under_way and self._latest and not self._are_twins(claim, self._latest):
                    given.append((self._latest.place, min(claim.start, end)))
                self._latest, self._under_way = claim, True
        self._queue = queue[ready:]
        if self._under_way and self._latest:
            index, self._latest = self._latest.place, self._latest._replace(place=0)
            if self._latest.complete <= self._buffer.end or last_sample is not None:
                given.append((index, end))
                self._under_way = False
            else:
                self._queue = queue[np.r_[index, ready : len(queue)]]
        return self._give(queue, given) if given else []

    def _detect(self) -> None:
        detector, first = self._detector, self._next_place
        if (places := (self._buffer.end - detector.after - first) // detector.hop + 1) <= 0:
            return
        self._next_place += places * detector.hop
        found = detector.detect(self._samples[:, first - detector.before - self._buffer.start :], places)
        if not len(found.place):
            return
        queue = np.zeros(len(self._queue) + len(found.place), self._record)
        queue[: len(self._queue)], new = self._queue, queue[len(self._queue) :]
        new["start"], new["backoff"] = first + found.start, detector.backoff(found.spread)
        new["origin"], new["spread"] = new["start"] - new["backoff"], found.spread
        new["cfo"], new["score"], new["share"] = found.cfo, found.score, found.share
        known = np.maximum(
            first + found.place + detector.after, new["origin"] + self._demodulator.length(self._examined)
        )
        new["known"] = np.maximum.accumulate(np.maximum(known, self._known))
        self._queue, self._known = queue, int(new["known"][-1])

    def _read(self, bursts: np.ndarray, first: int) -> list[_Claim]:
        """Refine the `bursts` from place `first` of the queue, and read their headers."""
        if not len(bursts):
            return []
        samples, demodulator, training = self._samples, self._demodulator, self._detector.training
        demodulator.refine(samples, self._buffer.start, bursts, self._least)
        headers = bursts["header"]
        headers["on_air"] = headers["count"] = self._waveform.symbols
        if self._header:
            heads = demodulator.heads(samples, self._buffer.start, bursts, self._examined)
            headers[:] = self._header.read(heads)
            demodulator.retime(heads, bursts)
            self._demodulators += [BurstDemodulator(own, 0) for own in self._waveforms[len(self._demodulators) :]]
        busy_until = np.empty(len(bursts), int)
        for kind, own in _groups(headers["kind"]):
            found, length = self._demodulators[kind], self._demodulators[kind].length
            # The place of a shorter prefix is measured once it has come, and may be that late.
            is_short = found.guard < training.guard
            bursts["backoff"][own] = -found.guard if is_short else self._detector.backoff(bursts["spread"][own])
            origins = bursts["origin"][own] = bursts["start"][own] - bursts["backoff"][own]
            bursts["trained"][own] = origins + length(max(self._waveforms[kind].training_symbols, self._least))
            bursts["end"][own] = origins + length(headers["count"][own])
            busy_until[own] = origins + length(np.maximum(headers["on_air"][own], self._least)) - training.guard
        readable = (headers["on_air"] > 0) & bool(self._header)
        # Without a header to vouch for it, a burst waits until any that overlaps its training has been seen.
        patience = bursts["start"] + training.length + self._detector.after
        complete = np.where(readable, bursts["end"], np.maximum(bursts["end"], patience))
        columns = bursts["start"], bursts["known"], complete, busy_until, bursts["share"], readable
        return list(map(_Claim, range(first, first + len(bursts)), *(column.tolist() for column in columns)))

    def _are_twins(self, later: _Claim, earlier: _Claim) -> bool:
        """Whether their trainings overlap, so that one is only a poorer match of the other's."""
        return later.start < earlier.start + self._detector.training.length - self._detector.training.guard

    def _beats(self, later: _Claim, earlier: _Claim) -> bool:
        """Whether a burst that starts within another is real. The other is then false, cut off or drowned."""
        if self._are_twins(later, earlier):
            return (later.readable, later.share) > (earlier.readable, earlier.share)
        return later.share > earlier.share * (RIVAL_SHARE if later.readable else 1 / RIVAL_SHARE)

    def _give(self, queue: np.ndarray, given: list[tuple[int, int]]) -> list[Symbols]:
        """A burst that is not whole gives its training and its header."""
        places, ends = map(np.array, zip(*given, strict=True))
        bursts = queue[places]
        headers, whole = bursts["header"], bursts["end"] <= ends
        kinds = np.where(bursts["trained"] <= ends, headers["kind"], headers["fallback"])
        kept = (whole & (headers["on_air"] > 0)) | (bursts["score"] >= (CERTAIN_SCORE if self._header else 0))
        symbols: dict[int, Symbols] = {}
        for kind, chosen in _groups(kinds):
            own, waveform = np.arange(len(bursts))[chosen][kept[chosen]], self._waveforms[kind]
            counts = np.where(whole[own], headers["count"][own], max(waveform.training_symbols, self._least))
            symbols.update(zip(own.tolist(), self._symbols(bursts[own], kind, counts), strict=True))
        return [symbols[place] for place in sorted(symbols)]

    def _symbols(self, bursts: np.ndarray, kind: int, counts: IntArray) -> list[Symbols]:
        demodulator = self._demodulators[kind]
        if demodulator.guard < self._detector.training.guard:
            values = demodulator.demodulate_centred(self._samples, self._buffer.start, bursts, counts)
        else:
            bursts["backoff"] = self._detector.backoff(bursts["spread"])  # It may be cut off before a shorter prefix.
            bursts["origin"] = bursts["start"] - bursts["backoff"]
            values = demodulator.demodulate(self._samples, self._buffer.start, bursts, counts)
        if self._header and self._header.rotation is not None:
            values *= self._header.rotation.conj()
        waveform, spans = self._waveforms[kind], pairwise([0, *np.cumsum(counts).tolist()])
        starts, cfos = bursts["start"].astype(float).tolist(), (bursts["cfo"] * waveform.sample_rate).tolist()
        records = bursts["header"].copy()
        headers = records.view(f"V{records.itemsize}").tolist() if self._header else [None] * len(bursts)
        return [
            Symbols(values[:, first:stop], waveform, 0, start, cfo, 0.0, True, header=header)
            for (first, stop), start, cfo, header in zip(spans, starts, cfos, headers, strict=True)
        ]


def _groups(kinds: IntArray) -> list[tuple[int, IntArray | slice]]:
    """Each kind that occurs, and its places."""
    found = sorted(set(kinds.tolist()))
    return [(kind, np.flatnonzero(kinds == kind) if len(found) > 1 else slice(None)) for kind in found]
