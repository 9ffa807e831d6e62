"""Why few of a recording's frames pass: read a short stretch in the likely other ways, and name the flag that helps."""

import argparse
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.cli.input_flags import input_options
from sparsechan.recording import Recording, open_recording
from sparsechan.recording.stream import Run
from sparsechan.waveform import Waveform

Summary = Mapping[str, Any]

POOR_EVM = 0.25  # Without a checksum: QPSK starts to make errors here.
STRETCH_FRAMES = 8  # Enough for any standard's search, and to tell a frame that passes from chance.
STRETCH_SAMPLES = 1 << 19
PROBES = 16  # The stretch starts at the loudest of this many places, since bursts may be rare.
PROBE_SAMPLES = 1 << 16
RATES_TRIED = 3
ODD_RATE_FACTOR = 4  # A rate that is not a usual one is looked for this near the stated one.
SHORT_MODE = 4  # A standard that finds its own FFT size may have one this much shorter, at the same rate.
MOST_OVERSAMPLING = 64
LAG_ERROR = 0.3  # Samples.
MIN_OFFSET = 0.02  # Of the signal's width. The synchroniser finds a smaller one itself.
DATATYPES = ("cu8", "ci8", "ci16_le", "cf32_le", "ci16_be", "cf32_be", "cf64_le")
# Rates that are common but not round: the RTL-SDR's, a USRP's 200 MHz divided, sound cards' and 3GPP's.
USUAL_RATES_HZ = (
    1.024e6, 2.048e6, 2.56e6, 2.88e6, 11025, 22050, 44100, *(200e6 / n for n in (6, 7, 12, 13, 14, 26, 52, 104)),
    *(1.92e6 * n for n in (1, 2, 3, 4, 6, 8, 10, 12, 16, 24, 32, 64)),
)  # fmt: skip


class Suspect(NamedTuple):
    """What may be wrong, the flags that would mend it, and what those change in a Recording and in the waveform."""

    cause: str
    flags: str
    changes: dict[str, Any]
    settings: tuple[tuple[str, Any], ...] = ()


@np.errstate(all="ignore")  # Bytes read as the wrong type overflow.
def diagnose(
    arguments: argparse.Namespace,
    recording: Recording,
    waveform: Waveform,
    summary: Summary,
    receive: Callable[[argparse.Namespace, Recording], Summary],
) -> list[str]:
    """Return a note on the cause, if the `summary` is poor and another reading is clearly better."""
    if not _is_poor(summary):
        return []
    count = STRETCH_SAMPLES if waveform.burst else _frames_in_samples(waveform, recording.sample_rate)
    first = _loudest_start(recording, count)

    def reading(datatype: str | None = None, length: int | None = None, **changes: Any) -> Recording:
        """The same stretch under other flags. Only another datatype needs the files to be opened again."""
        source = recording
        if datatype:
            options = input_options(arguments)
            options.update(datatype=datatype, start=0, duration=None)
            source = open_recording(arguments.files, **options)
        scale = recording.tracks[0].datatype.sample_bytes / source.tracks[0].datatype.sample_bytes
        rate = changes.get("sample_rate", recording.sample_rate)
        length = length or (count if waveform.burst else _frames_in_samples(waveform, rate))
        return replace(_stretch(source, int(first * scale), length), **changes)

    usual = receive(arguments, reading()) if summary["found"] else summary
    for suspect in _suspects(reading, waveform):
        with suppress(ValueError):  # The waveform rules this reading out.
            flags = argparse.Namespace(**vars(arguments) | {"settings": [*arguments.settings, *suspect.settings]})
            trial = receive(flags, reading(**suspect.changes))
            if _is_better(trial, usual):
                return [f"{suspect.cause}: {suspect.flags}, {_outcome(trial)} in a trial on a short stretch"]
    return []


def _frames_in_samples(waveform: Waveform, rate: float) -> int:
    return math.ceil(STRETCH_FRAMES * waveform.frame_len * rate / waveform.sample_rate)


def _is_poor(summary: Summary) -> bool:
    found, passed = summary["frames"]["found"], summary["frames"]["crc_ok"]
    if not summary["found"]:
        return True
    return _evm(summary) > POOR_EVM if passed is None else 2 * passed <= found


def _evm(summary: Summary) -> float:
    """Zero if the waveform has no known constellation, and one if no antenna showed a channel at all."""
    return summary["evm"] or float(all(snr is None for snr in summary["snr_db"]))


def _is_better(trial: Summary, usual: Summary) -> bool:
    if trial["frames"]["crc_ok"] is not None:
        return not _is_poor(trial) and trial["frames"]["crc_ok"] > 2 * (usual["frames"]["crc_ok"] or 0)
    if usual["found"]:
        return 2 * (trial["evm"] or math.inf) < _evm(usual)
    return bool(trial["found"])


def _outcome(trial: Summary) -> str:
    found, passed = trial["frames"]["found"], trial["frames"]["crc_ok"]
    return f"{found} frames are found" if passed is None else f"{passed} of {found} frames pass"


def _stretch(recording: Recording, first: int, count: int) -> Recording:
    """Up to `count` samples from the files' sample `first`, with their gaps."""
    runs = []
    for run in recording.runs:
        start, end = max(first, run.first), min(first + count, run.first + run.count)
        if start < end:
            runs.append(Run(start, end - start, run.position + start - run.first, run.gap))
    if not runs:
        raise ValueError("the stretch lies beyond the samples")
    return replace(recording, runs=runs, notes=[])


def _first_samples(stretch: Recording) -> ComplexArray:
    """Those of the loudest antenna, up to the first gap."""
    samples = next(iter(stretch.chunks(STRETCH_SAMPLES)))
    assert isinstance(samples, np.ndarray)
    return samples[np.abs(samples).mean(axis=1, dtype=float).argmax()]


def _loudest_start(recording: Recording, count: int) -> int:
    starts = recording.runs[0].first + np.linspace(0, max(0, recording.samples - count), PROBES).astype(int)
    return max(
        dict.fromkeys(starts.tolist()),
        key=lambda start: np.abs(_first_samples(_stretch(recording, start, PROBE_SAMPLES))).mean(dtype=float),
    )


def _suspects(reading: Callable[..., Recording], waveform: Waveform) -> Iterator[Suspect]:
    """The likeliest first. But for the mirror, each needs a sign in the samples, so that noise costs one trial."""
    from sparsechan.recording.blind import repetition_lags, strongest_band  # SciPy's import would slow every replay.

    usual = reading(length=STRETCH_SAMPLES)
    rate, stored = usual.sample_rate, usual.tracks[0].datatype
    flag = f"{'without' if usual.swap_iq else 'with'} --swap-iq"
    yield Suspect("the spectrum looks mirrored", flag, {"swap_iq": not usual.swap_iq})
    if usual.offset:
        offset = -usual.offset
        yield Suspect("the offset's sign looks wrong", f"with --offset {_typed(offset)}", {"offset": offset})

    samples = _first_samples(usual)
    lags, spacing = repetition_lags(samples), waveform.sample_rate / waveform.fft_len
    if lags and (band := strongest_band(samples)) and abs(band[0]) > MIN_OFFSET * band[1]:
        centre, error = usual.offset + band[0] * rate, MIN_OFFSET * band[1] * rate
        for offset in dict.fromkeys([_roundest(centre, error), _roundest(centre, error / 10)]):
            yield Suspect("the signal looks off centre", f"with --offset {_typed(offset)}", {"offset": offset})
    for other in DATATYPES if all(track.is_raw for track in usual.tracks) else ():
        with suppress(ValueError):
            read = _first_samples(reading(other, STRETCH_SAMPLES)) if other != str(stored) else samples[:0]
            if any(abs(lag - rate / spacing) < 1 for lag in repetition_lags(read)):
                yield Suspect(f"the file looks like {other}", f"with --datatype {other}", {"datatype": other})
    if waveform.burst and waveform.sample_rate == rate and "sample_rate" in waveform.parameters:
        for times in _likely_oversampling(lags, waveform.fft_len):  # Such a waveform would follow any --rate.
            cause, own = f"the sample rate looks {times:.4g} times the link's", rate / times
            yield Suspect(cause, f"with --set sample_rate={own:.9g}", {}, (("sample_rate", own),))
    rates = _likely_rates(lags, spacing, rate, waveform.sample_rate)
    for each in dict.fromkeys(rates + _likely_rates(lags, SHORT_MODE * spacing, rate, waveform.sample_rate)[:1]):
        if not math.isclose(each, rate):
            yield Suspect("the sample rate looks wrong", f"with --rate {_typed(each)}", {"sample_rate": each})


def _likely_rates(lags: list[float], spacing: float, stated: float, own: float) -> list[float]:
    """The rates at which one of the `lags` is an FFT size. Pilots and frames repeat too, so usual rates come first."""
    if not lags:
        return []
    error, implied = LAG_ERROR * spacing, [lag * spacing for lag in lags]
    known = [own, *USUAL_RATES_HZ, *(float(f"{rate:.2g}") for rate in implied)]
    usual = {rate for rate in known if min(abs(rate - each) for each in implied) <= error}
    nearest = sorted(usual, key=lambda rate: abs(math.log(rate / stated)))[:RATES_TRIED]
    strongest = [_roundest(rate, error) for rate in implied if 1 / ODD_RATE_FACTOR < rate / stated < ODD_RATE_FACTOR]
    return list(dict.fromkeys([*nearest, own, *strongest[:1]]))


def _likely_oversampling(lags: list[float], fft_len: int) -> list[float]:
    """The simplest ratios at which one of the `lags` is the FFT size."""
    ratios = []
    for lag in [lag for lag in lags if fft_len + 1 < lag < MOST_OVERSAMPLING * fft_len][:RATES_TRIED]:
        simple = (round(lag / fft_len * part) / part for part in range(1, 2 * fft_len + 1))
        ratios.append(next((each for each in simple if abs(each * fft_len - lag) <= LAG_ERROR), lag / fft_len))
    return ratios


def _roundest(value: float, error: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    return next((each for each in rounded if abs(each - value) <= error), value)


def _typed(hertz: float) -> str:
    return f"{hertz / 1e6:.9g}M" if abs(hertz) >= 1e5 else f"{hertz:.9g}"
