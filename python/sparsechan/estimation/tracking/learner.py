"""Turning the history into tracks: the profile, then each antenna's modes, then the Doppler spectrum and the noise."""

from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.profile.groups import Group, learn, learn_as_one, relearn
from sparsechan.estimation.profile.model import PATH_WIDTHS, Profile
from sparsechan.estimation.profile.modes import profile_modes
from sparsechan.estimation.profile.outliers import excess_noise
from sparsechan.estimation.tracking.basis import WEAKEST_MODE, Basis
from sparsechan.estimation.tracking.doppler import Doppler, learn_doppler
from sparsechan.estimation.tracking.history import History
from sparsechan.estimation.tracking.monitor import MIN_SPARE, Verdict
from sparsechan.estimation.tracking.schedule import Lane, Schedule
from sparsechan.estimation.tracking.snapshots import Known, gather_looks
from sparsechan.estimation.tracking.track import DOPPLER_SLOTS, Track

# Bounds the time and memory that a dense channel can take. What more modes would hold counts as error.
MAX_MODES = 768
DOPPLER_ANTENNAS = 4
# Joining staggered combs across time leaves copies of each path at its aliases: this strong before the Doppler
# spectrum is known, and this strong after.
FIRST_GHOST_SHARE, GHOST_SHARE = 3e-2, 5e-4
# As in the profile's fit, the noise is taken to be at least this share of the signal.
MIN_NOISE_SHARE = 1e-7
# A path that has spread over the slots learned from is likely to slide on, so its spread is given this much more power.
# The second number holds while the channel keeps drifting.
SLIDE_MARGIN, DRIFTING_MARGIN = 4.0, 100.0
# In fading a synchroniser's timing wanders, which would call for learning every few hundred slots. So after a drift the
# paths keep room to slide as far as they last did. That room shrinks by this factor at each learning.
SLIDE_DECAY = 0.7
# Staggered patterns give each snapshot twice, which doubles what chance alone can gain in likelihood.
REDUNDANCY = 2.0


class Learner:
    """What is known of the channel's statistics.

    tracks[rx]           one for each lane; none for an antenna that has given only zeros
    noise[rx, carrier]   the variance of a cell that each antenna's tracks were made for
    faint                the antennas whose signal is weaker than that, each with its usual noise
    blank                whether that is all of them, and no path was found: nothing but noise was learned
    """

    def __init__(self, schedule: Schedule, history: History, antennas: int, longest_batch: int) -> None:
        self._schedule, self._history, self._longest_batch = schedule, history, longest_batch
        self._interval = min(lane.interval for lane in schedule.lanes)
        self.drifting = self.blank = False
        self._slide = 0.0  # In cells, since the learning before.
        self.groups: list[Group] = []
        self.faint: list[tuple[int, float]] = []
        self.tracks: list[list[Track]] = [[] for _ in range(antennas)]
        self.doppler = Doppler.first_guess(self._interval)
        self.noise = np.zeros((antennas, len(schedule.waveform.carriers)))
        self._excess = np.ones_like(self.noise)

    @property
    def varied(self) -> bool:
        """Whether the channel fades through half a turn or more in the slots that are learned from."""
        return self.doppler.spectrum.spread * self._interval * DOPPLER_SLOTS > 0.5

    def learn_afresh(self, since: int) -> None:
        """Learn from the slots numbered `since` and later, with only the Doppler spectrum as a first guess."""
        if self.blank:
            self.doppler = Doppler.first_guess(self._interval)
        self.groups, self.tracks, self._slide = [], [[] for _ in self.tracks], 0.0
        self._excess[:], self._history.present[:] = 1, True  # The slots that showed the change were judged unusable.
        self.learn_more(since, thorough=False)
        self.learn_doppler()

    def learn_more(self, since: int, thorough: bool) -> None:
        """Learn again with the help of what is known. If not `thorough`, start from the profiles as they are."""
        if self._learn_profile(since, thorough):
            self.groups = []
            self._learn_profile(since, thorough)

    def learn_doppler(self, since_time: int = 0) -> None:
        heard = sorted(
            (own for own in self.tracks if own), key=lambda own: -own[0].levels.sum() * own[0].basis.powers.sum()
        )
        series = [
            each for own in heard[:DOPPLER_ANTENNAS] for track in own for each in track.doppler_series(since_time)
        ]
        self.doppler = learn_doppler(series, self.doppler, self._interval)
        for own in heard:
            for track in own:
                track.set_doppler(self.doppler)

    def _learn_profile(self, since: int, thorough: bool) -> bool:
        """Returns whether it came upon faults in the pilots that it learned from, so that it should run again."""
        antennas, layout, lanes = len(self.tracks), self._schedule.profile_layout, len(self._schedule.lanes)
        knowledge = [
            [Known(own[lane] if own else None, excess) for lane in range(lanes)]
            for own, excess in zip(self.tracks, self._excess, strict=True)
        ]
        sharing, before = np.full(antennas, antennas), self.groups
        for group in self.groups:
            sharing[group.antennas] = len(group.antennas)
        looks, joined = gather_looks(self._schedule, self._history, since, knowledge, sharing)
        if not self.groups and not thorough:
            self.groups = learn_as_one(looks, layout, antennas)
        else:
            updated = None if thorough else relearn(looks, self.groups, antennas, REDUNDANCY)
            self.groups = updated or learn(looks, layout, antennas, REDUNDANCY)
        if joined:
            share = GHOST_SHARE if any(self.tracks) else FIRST_GHOST_SHARE
            self.groups = [self._without_ghosts(group, share) for group in self.groups]
        if self.drifting or self._slide:
            self._slide = max(SLIDE_DECAY * self._slide, _least_slide(before, self.groups))
        previous, self.tracks = self.tracks, [[] for _ in range(antennas)]
        faulty = False
        for group in self.groups:
            faulty |= self._make_tracks(group, since, previous)
        usual = enumerate(np.median(self.noise, axis=1).tolist())
        self.faint = [(rx, noise) for rx, noise in usual if self.tracks[rx] and self.tracks[rx][0].basis.power < noise]
        found = any(len(group.fit.profile.delays) for group in self.groups)
        self.blank = not found and len(self.faint) == sum(map(bool, self.tracks))
        return faulty

    def _make_tracks(self, group: Group, since: int, previous: list[list[Track]]) -> bool:
        waveform, fit = self._schedule.waveform, group.fit
        places = self._history.places(since, self._schedule.lanes[0])
        noises, signals = fit.noise.copy(), fit.noise * fit.gains * fit.profile.power
        for place, antenna in enumerate(group.antennas):
            if previous[antenna] and previous[antenna][0].count > previous[antenna][0].start:
                # Either figure is too high if its model missed some of the channel.
                noises[place] = min(noises[place], previous[antenna][0].monitor.noise * np.median(self.noise[antenna]))
                signals[place] = np.mean([track.signal_power.mean() for track in previous[antenna]])
        noises = np.maximum(noises, MIN_NOISE_SHARE * signals)
        energy = max((each.amplitudes**2).sum() for lane in self._schedule.lanes for each in lane.patterns)
        averaging = self._averaging(len(places))
        weakest = WEAKEST_MODE / (energy * averaging * np.max(signals / noises))
        modes, left = self._modes(fit.profile.scaled(1 / fit.profile.power), weakest)
        faulty = False
        for antenna, noise, signal, shift in zip(group.antennas, noises, signals, fit.shifts, strict=True):
            own = modes * (np.exp(-2j * np.pi * shift * waveform.carriers) * signal**0.5)
            self.noise[antenna] = noise * self._excess[antenna]
            self.tracks[antenna] = [
                self._track(
                    antenna, lane, Basis(waveform, lane, own, left * signal, self.noise[antenna], averaging), since
                )
                for lane in self._schedule.lanes
            ]
            faulty |= self._learn_excess(antenna)
        return faulty

    def _modes(self, profile: Profile, weakest: float) -> tuple[ComplexArray, FloatArray]:
        """As `profile_modes`, with room for paths to slide."""
        paths = profile.path_powers.copy()
        margin = DRIFTING_MARGIN if self.drifting else SLIDE_MARGIN
        paths[:, 2] += self.drifting * paths[:, 1]
        paths[:, 1] = np.maximum(np.minimum(margin * paths[:, 1], paths[:, 0]), paths[:, 1])
        paths[:, 1] = np.maximum(paths[:, 1], 12 * (self._slide / PATH_WIDTHS[1]) ** 2 * paths[:, 0])
        return profile_modes(replace(profile, path_powers=paths), self._schedule.waveform.carriers, weakest, MAX_MODES)

    def _without_ghosts(self, group: Group, share: float) -> Group:
        """Drop the paths that staggered combs cannot tell from a path over 1 / `share` times as strong."""
        profile, lane = group.fit.profile, self._schedule.lanes[0]
        period = 1 / lane.patterns[int(lane.shares.argmax())].step
        apart, powers = np.subtract.outer(profile.delays, profile.delays), profile.path_powers.sum(axis=1)
        aliased = (abs((apart + period / 2) % period - period / 2) < profile.layout.cell) & (abs(apart) > period / 2)
        real = ~(aliased & (powers[:, None] < share * powers)).any(axis=1)
        modes = replace(group.fit.modes, paths=group.fit.modes.paths[real])
        return Group(group.antennas, replace(group.fit, profile=profile.keeping(real), modes=modes))

    def _averaging(self, slots: int) -> float:
        """By how much the time filter can lower the noise."""
        lane = self._schedule.lanes[0]
        times = np.round(np.arange(min(4 * max(slots, 1), lane.memory)) * lane.interval).astype(np.int64)
        return float(self.doppler.spectrum.basis(times, np.ones(len(times)))[0][0])

    def _track(self, antenna: int, lane: Lane, basis: Basis, since: int) -> Track:
        history, track = self._history, Track(lane, basis, self.doppler, self._longest_batch)
        places = history.intact(antenna, history.places(since, lane)[-track.kept :])
        if len(places):
            verdicts = track.measure(history.pilots[antenna], places, history.rows[places], learned=True)
            history.present[antenna, places] = usable = [verdict == Verdict.USABLE for verdict in verdicts]
            track.accept(history.times[places], usable)
            track.measure_levels()
        return track

    def _learn_excess(self, antenna: int) -> bool:
        """Measure each carrier's noise from the pilots' residuals, and say whether it is far from what was assumed."""
        waveform, history = self._schedule.waveform, self._history
        (totals, counts), taken = np.zeros((2, len(waveform.carriers))), 0.0
        for track in self.tracks[antenna]:
            if track.count == track.start:
                continue
            lane, (used, gains, freedom) = track.lane, track.calibrate()
            places, taken = history.places(0, lane), taken + freedom
            places = places[np.searchsorted(history.times[places], track.times[used])]
            for tx, own in enumerate(lane.pattern_of[:, track.rows[used]]):
                for index in np.unique(own):
                    pattern, slots = lane.patterns[index], own == index
                    columns = np.searchsorted(waveform.carriers, pattern.carriers)
                    fitted = gains[tx, slots] @ track.basis.modes[:, columns]
                    residual = history.values(antenna, places[slots], lane, tx) - fitted
                    totals[columns] += (abs(residual) ** 2).sum(axis=0) * pattern.amplitudes**2
                    counts[columns] += np.count_nonzero(slots)
        seen, spare = counts > 0, counts.sum() - taken
        if spare < MIN_SPARE:
            return False
        power: FloatArray = totals[seen] / counts[seen] * counts.sum() / spare
        floor = 0.1 * float(np.median(self.noise[antenna]))
        excess = excess_noise(power[None] + floor, float(np.quantile(counts[seen], 0.1)))[0]
        for track in self.tracks[antenna]:
            if np.median(track.basis.spare[track.lane.holds]) < MIN_SPARE:
                usual = np.average(power / excess, weights=counts[seen]) / np.median(self.noise[antenna])
                track.monitor.noise = max(float(usual), 1e-3)
        before = self._excess[antenna, seen]
        self._excess[antenna] = np.interp(waveform.carriers, waveform.carriers[seen], excess)
        return bool(np.mean(excess / before) > 1.25)


def _least_slide(before: list[Group], after: list[Group]) -> float:
    """How far the paths of all groups that have stayed the same have moved, in cells."""
    earlier = {tuple(group.antennas): group.fit.profile for group in before}
    pairs = [(group.fit.profile, earlier.get(tuple(group.antennas))) for group in after]
    return min((now.slide_since(then) for now, then in pairs if then), default=0.0)
