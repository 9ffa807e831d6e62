"""Condensing the history into a few snapshots of each link, from which the delay profile is learned."""

from collections.abc import Iterator

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.profile.looks import Look, make_looks
from sparsechan.estimation.tracking.doppler import Spectrum
from sparsechan.estimation.tracking.history import History
from sparsechan.estimation.tracking.schedule import MEMORY, Lane, Pattern, Schedule
from sparsechan.estimation.tracking.track import Track

# About this many snapshots of a group fix the powers to 20% and the delays far better than the filter needs.
SNAPSHOTS = 24
MAX_SLOTS = 48  # Of one pattern.
# Fewer pilots in a symbol cannot tell paths from noise.
MIN_PILOTS = 8
# A time shape makes a snapshot if the whole channel has this many times the noise of one value in it.
MIN_SNAPSHOT_SNR = 10.0
# A slot with this many times the usual energy is a fault.
SPIKE_RATIO = 30.0


class Known:
    """What a track, if there is one, knows of its channel, and the `excess[carrier]` noise of its antenna."""

    def __init__(self, track: Track | None, excess: FloatArray) -> None:
        self.spectrum: Spectrum | None = None
        self.times, self._phases, self.snr, self._excess = np.zeros(0, np.int64), np.zeros(0), 0.0, excess
        if track is not None and track.count > track.start:
            used, self._basis = slice(track.start, track.count), track.basis
            self.spectrum, self.times, self._phases = track.doppler.spectrum, track.times[used], track.phases[used]
            self.snr = float(track.levels.mean() * track.basis.powers.sum() / track.monitor.noise)

    def undo_phase(self, times: IntArray) -> ComplexArray:
        return np.exp(-1j * np.interp(times, self.times, self._phases)) if len(self.times) else np.ones(len(times))

    def whitened(self, values: ComplexArray, columns: IntArray) -> ComplexArray:
        """Draw `values[snapshot, pilot]` on the used carriers `columns` toward the modes where their noise is high."""
        excess = self._excess[columns]
        if self.spectrum is None or excess.max() == 1:
            return values
        modes = self._basis.modes[:, columns] * np.sqrt(self._basis.powers / self._basis.power)[:, None]
        gram = (modes.conj() / excess) @ modes.T + np.eye(len(modes)) * len(columns) / max(self.snr, 1e-3) / MEMORY
        fitted = np.linalg.solve(gram, (modes.conj() / excess) @ values.T).T @ modes
        return fitted + (values - fitted) / np.sqrt(excess)


def gather_looks(
    schedule: Schedule, history: History, since: int, knowledge: list[list[Known]], sharing: IntArray
) -> tuple[list[Look], bool]:
    """Make looks of the slots from `since` on, given `knowledge[rx][lane]` and the size of each antenna's group.

    Also says whether combs had to be joined across time, for want of a symbol that resolves the delay window alone.
    """
    waveform, sets, joined = schedule.waveform, [], False
    for antenna, own in enumerate(knowledge):
        per_link = max(SNAPSHOTS // (int(sharing[antenna]) * waveform.transmitters), 2)
        for lane, known in zip(schedule.lanes, own, strict=True):
            places = _usable_places(history, antenna, history.intact(antenna, history.places(since, lane)), known)
            for tx in range(len(lane.transmitters) if len(places) else 0):
                link = _Link(schedule, history, antenna, lane, tx, known)
                for carriers, values in link.snapshots(places, per_link):
                    if len(carriers) >= 2:
                        white = known.whitened(values, np.searchsorted(waveform.carriers, carriers))
                        sets.append((carriers, white, np.full(len(values), antenna)))
                joined |= link.joined
    return make_looks(sets), joined


def _usable_places(history: History, antenna: int, places: IntArray, known: Known) -> IntArray:
    if history.present[antenna, places].any():
        places = places[history.present[antenna, places]]
    if len(known.times):
        return places[history.times[places] >= known.times[0]]
    parts = abs(history.pilots[antenna, places].view(np.float32)).astype(float)
    parts[~np.isfinite(parts)] = 0
    counts = np.count_nonzero(parts, axis=1)
    places, powers = places[counts > 0], (parts**2).sum(axis=1)[counts > 0] / counts[counts > 0]
    return places[powers <= SPIKE_RATIO * np.sort(powers)[(len(powers) - 1) // 2]] if len(places) else places


class _Link:
    def __init__(self, schedule: Schedule, history: History, antenna: int, lane: Lane, tx: int, known: Known) -> None:
        self._layout, self._history, self._antenna = schedule.profile_layout, history, antenna
        self._lane, self._tx, self._known, self.joined = lane, tx, known, False

    def snapshots(self, places: IntArray, most: int) -> Iterator[tuple[IntArray, ComplexArray]]:
        """Yield carriers and values [snapshot, pilot] whose noise is about that of one cell."""
        patterns = self._lane.pattern_of[self._tx, self._history.rows[places]]
        counts = np.bincount(patterns)
        # More pilots in a symbol teach more than more symbols do, since only they can show a new path.
        worth = np.sqrt(counts) * [
            len(each.carriers) * self._resolves(each) for each in self._lane.patterns[: len(counts)]
        ]
        if not worth.any():
            self.joined = True
            yield self._joined(places[-2 * MAX_SLOTS :], patterns[-2 * MAX_SLOTS :], most)
            return
        best = [pattern for pattern in np.argsort(-worth, kind="stable")[:2] if 2 * worth[pattern] >= worth.max()]
        for index in best:
            own, pattern = places[patterns == index][-MAX_SLOTS:], self._lane.patterns[index]
            values = self._values(own) * float(np.mean(pattern.amplitudes**-2.0)) ** -0.5
            count = max(most // len(best), 1)
            if self._known.spectrum is None:
                yield pattern.carriers, values[-2 * count :]
            else:
                yield pattern.carriers, self._shapes(self._known.spectrum, own)[:, :count].T @ values

    def _resolves(self, pattern: Pattern) -> bool:
        """Whether one symbol of it can tell all delays in the window apart, over most of the band."""
        span = pattern.carriers[-1] - pattern.carriers[0] + pattern.step
        return span * self._layout.cell > 0.7 and len(pattern.carriers) >= max(
            span * self._layout.window.width, MIN_PILOTS
        )

    def _values(self, places: IntArray) -> ComplexArray:
        turns = self._known.undo_phase(self._history.times[places])
        return self._history.values(self._antenna, places, self._lane, self._tx) * turns[:, None]

    def _shapes(self, spectrum: Spectrum, places: IntArray) -> FloatArray:
        strengths, vectors = spectrum.basis(self._history.times[places], np.ones(len(places)))
        count = max(np.count_nonzero(strengths * self._known.snr > MIN_SNAPSHOT_SNR), 1)
        return vectors[:, :count]

    def _joined(self, places: IntArray, patterns: IntArray, most: int) -> tuple[IntArray, ComplexArray]:
        """Interpolate every pilot carrier to the same times, so that staggered combs make one finer comb."""
        sent = np.unique(patterns)
        carriers = np.unique(np.concatenate([self._lane.patterns[index].carriers for index in sent]))
        values = np.zeros((len(places), len(carriers)), complex)
        holds: BoolArray = np.zeros((len(carriers), len(sent)), bool)
        for number, index in enumerate(sent):
            columns = np.searchsorted(carriers, self._lane.patterns[index].carriers)
            values[np.ix_(patterns == index, columns)] = self._values(places[patterns == index])
            holds[columns, number] = True
        _, examples, class_of = np.unique(np.packbits(holds, axis=1), axis=0, return_index=True, return_inverse=True)
        class_of = class_of.ravel()
        masks = holds[examples][:, np.searchsorted(sent, patterns)]
        visits = float(np.median(masks.sum(axis=1)[class_of]))
        if self._known.spectrum is None:
            times = self._history.times[places]
            powers = np.vander((times - times.mean()) / max(np.ptp(times), 1), int(np.clip(visits - 1, 1, 3)), True)
            vectors, loading, most = np.linalg.qr(powers)[0], np.full(powers.shape[1], 1e-6), 1
        else:
            # Any error that differs between the combs shows as false paths, so even faint shapes take part.
            strengths, vectors = self._known.spectrum.basis(self._history.times[places], np.ones(len(places)))
            loading = 1 / (strengths * max(self._known.snr, 1))
            most = min(most, self._shapes(self._known.spectrum, places).shape[1])
            vectors, loading = (each[..., : max(np.count_nonzero(loading < 100), 1)] for each in (vectors, loading))
        grams = (masks[:, None] * vectors.T) @ vectors
        inverses = np.linalg.inv(grams + np.diag(loading))[:, : min(most, int(visits))]
        # The learner counts on noise that is independent between snapshots, and as strong as in one cell.
        noise = np.average(inverses @ grams @ inverses.transpose(0, 2, 1), axis=0, weights=np.bincount(class_of))
        variances, directions = np.linalg.eigh(noise)
        inverses = (directions / np.sqrt(np.maximum(variances, 1e-9 * variances[-1] + 1e-30))).T @ inverses
        found = np.einsum("cij,jc->ic", inverses[class_of], vectors.T @ values)
        return carriers, found * np.median(self._lane.patterns[sent[0]].amplitudes)
