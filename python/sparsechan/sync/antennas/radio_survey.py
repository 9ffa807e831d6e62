"""Which antennas of a burst receiver share a radio: each finds bursts by itself, and those are paired up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.sync.antennas.check import BLOCK_SYMBOLS, LARGEST_SKEW_S, SAME_DELAY
from sparsechan.sync.bursts.synchroniser import BurstSynchroniser
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

LARGEST_DRIFT = 200e-6  # Between two sample clocks.
SAME_CFO = 0.03  # Subcarrier spacings. The estimator follows less as it does fading.
SURE_PAIRS, UNSURE_MARGIN = 3, 4.0  # From fewer pairs of bursts, a difference must be this many times as large.
CFO_DEVIATIONS = 4.0  # Standard errors that are added to that, so that noise splits no radio.
SAME_DATA = 0.25  # The likeness of one burst on two antennas, at an SNR of about 2 dB on each.
NEARLY_AS_LIKE = 0.7  # Packets may differ in a few bits only, so antennas are on time unless that fits clearly worse.
TRIED_BURSTS, PAIRED_BURSTS = 3, 12  # Of the reference antenna's: those that suggest offsets, and that test them.
LIKENESS_SYMBOLS = 24  # Of a burst's data that are compared, which bounds the cost of long ones.


@dataclass
class Radio:
    """Antennas that share a clock. Against the first radio they are `offset` samples late and `cfo_hz` off.

    Either is zero if it is too small to tell the radios apart.
    """

    antennas: list[int] = field(default_factory=list)
    offset: float = 0.0
    cfo_hz: float = 0.0
    mirrored: bool = False


class _Pairing(NamedTuple):
    """The sum of the paired bursts' likenesses, and each pair's difference in time and in CFO."""

    score: float
    offsets: list[float]
    cfos_hz: list[float]


def likeness(one: Symbols, other: Symbols) -> float:
    """How alike the data of two bursts are on their first antennas, from about 0 to 1. Without data it is 1."""
    if one.values.shape[1] != other.values.shape[1]:
        return 0.0
    waveform, count = one.waveform, one.values.shape[1]
    symbols = np.arange(waveform.training_symbols, count)[:LIKENESS_SYMBOLS]
    if len(symbols) < 2:
        return 1.0
    products = one.values[0, symbols].astype(complex) * other.values[0, symbols].conj()
    products *= waveform.data[waveform.rows(symbols)]
    blocks, chance = np.arange(0, len(symbols), BLOCK_SYMBOLS), np.vdot(products, products).real
    found, most = (np.sum(abs(np.add.reduceat(each, blocks)) ** 2) for each in (products, abs(products)))
    return float((found - chance) / (most - chance)) if most > 1.01 * chance else 1.0


class RadioSurvey:
    """Examines stretches of samples with a synchroniser for a `single` antenna."""

    def __init__(self, waveform: Waveform, single: BurstSynchroniser) -> None:
        self._single, self._skew = single, LARGEST_SKEW_S * waveform.sample_rate
        self.near = SAME_DELAY * min(waveform.prefixes[waveform.prefixes > 0], default=waveform.fft_len / 8)
        self._same_cfo_hz = SAME_CFO * waveform.carrier_spacing

    def agree(self, samples: Sequence[ComplexArray]) -> bool:
        """Whether every antenna finds the same first burst in `samples[rx][time]`, at one time and one CFO."""
        first = self._bursts(samples[0])[:1]
        return bool(first) and all(
            any(
                abs(burst.sample - first[0].sample) <= self.near
                and abs(burst.carrier_offset_hz - first[0].carrier_offset_hz) < self._same_cfo_hz
                and likeness(first[0], burst) > SAME_DATA
                for burst in self._bursts(row)
            )
            for row in samples[1:]
        )

    def radios(self, samples: Sequence[ComplexArray], jointly: int) -> list[Radio]:
        """Sort the antennas into radios. One that pairs no burst joins the first. With no pairs at all there are none.

        `jointly` is how many bursts all antennas found together.
        """
        found = [self._bursts(row) for row in samples]
        heard = [sum(burst.values.shape[1] for burst in own) for own in found]
        if not any(heard) or jointly > sum(map(len, found)):  # Alone they miss most, and pairs would be chance.
            return []
        reference = next(antenna for antenna, own in enumerate(heard) if 2 * own >= max(heard))
        radios, paired = [Radio([reference])], False
        for antenna in [each for each in range(len(samples)) if each != reference]:
            pairing, own = self._pair(found[reference], found[antenna]), Radio()
            if 2 * pairing.score < min(len(found[reference]), PAIRED_BURSTS):
                mirror = self._pair(found[reference], self._bursts(samples[antenna].conj()))
                if mirror.score > 2 * pairing.score:
                    pairing, own.mirrored = mirror, True
            if pairing.offsets:
                paired, margin = True, 1 if len(pairing.offsets) >= SURE_PAIRS else UNSURE_MARGIN
                offset, cfo_hz = float(np.median(pairing.offsets)), float(np.mean(pairing.cfos_hz))
                error_hz = CFO_DEVIATIONS * float(np.std(pairing.cfos_hz)) / math.sqrt(len(pairing.cfos_hz))
                own.offset = offset * (abs(offset) > margin * self.near)
                own.cfo_hz = cfo_hz * (abs(cfo_hz) > margin * self._same_cfo_hz + error_hz)
            same = next((radio for radio in radios if self.alike(radio, own)), own)
            same.antennas.append(antenna)
            radios += [own] * (same is own)
        return radios if paired else []

    def alike(self, one: Radio, other: Radio) -> bool:
        apart = abs(one.offset - other.offset) > self.near or abs(one.cfo_hz - other.cfo_hz) > self._same_cfo_hz
        return one.mirrored == other.mirrored and not apart

    def _bursts(self, row: ComplexArray) -> list[Symbols]:
        """Their times count from the row's first sample."""
        start = self._single.position
        bursts = self._single.push([row]) + self._single.flush()
        return [replace(burst, sample=burst.sample - start) for burst in bursts]

    def _pair(self, reference: list[Symbols], own: list[Symbols]) -> _Pairing:
        """Try each offset that would make one of the `own` bursts the partner of one from the middle of the others."""
        if not own:
            return _Pairing(0.0, [], [])
        middle = (reference[0].sample + reference[-1].sample) / 2
        central = sorted(reference, key=lambda burst: abs(burst.sample - middle))[:PAIRED_BURSTS]
        anchors = sorted(central, key=lambda burst: -burst.values.shape[1])[:TRIED_BURSTS]
        times = np.array([burst.sample for burst in own])
        offsets = [
            other.sample - anchor.sample
            for anchor in anchors
            for other in own
            if abs(other.sample - anchor.sample) < self._skew + self.near and likeness(anchor, other) > SAME_DATA
        ]
        best, reach = _Pairing(0.0, [], []), self.near + LARGEST_DRIFT * np.ptp([burst.sample for burst in central])
        for offset in sorted(offsets, key=abs):
            partners = [(one, own[int(abs(times - one.sample - offset).argmin())]) for one in central]
            timely = [pair for pair in partners if abs(pair[1].sample - pair[0].sample - offset) <= reach]
            on_time = bool(best.offsets) and abs(np.median(best.offsets)) <= self.near
            if len(timely) <= (needed := best.score / (NEARLY_AS_LIKE if on_time else 1)):
                continue
            alike = [(like, *pair) for pair in timely if (like := likeness(*pair)) > SAME_DATA]
            if (score := sum(like for like, _, _ in alike)) > needed:
                differences = [(b.sample - a.sample, b.carrier_offset_hz - a.carrier_offset_hz) for _, a, b in alike]
                best = _Pairing(score, *map(list, zip(*differences, strict=True)))
        return best
