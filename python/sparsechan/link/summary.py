"""The receiver's summary, which `sparsechan replay --json` prints. docs/recordings.md lists the fields."""

import math
from typing import Any

import numpy as np

from sparsechan.estimation.results import ChannelStatistics
from sparsechan.kernel import kernel_name
from sparsechan.link.stamps import FrameTag
from sparsechan.link.stream import RadioStream
from sparsechan.link.tallies import SENDER_FIELDS, BeamSums, ChannelTally, EvmTally, FrameTally, decibels, snr_db
from sparsechan.standards import standard_named

VERSION = 1
DIGITS = 6


def summarise(
    stream: RadioStream, latest: FrameTag | None, channel: ChannelTally, evm: EvmTally, frames: FrameTally, recent: bool
) -> dict[str, Any]:
    """Whatever is not known is None, never NaN."""
    statistics, snrs, beams = channel.statistics, channel.mean_snr_db, channel.beams
    if beams:  # The strongest stands for the signal.
        strongest = max(beams.values(), key=lambda sums: sums.signal_power.sum())
        statistics, snrs = strongest.latest, snr_db(strongest)
    waveform = latest.waveform if latest else stream.waveform
    checked = frames.found or standard_named(waveform.standard).decoder is not None
    accounts = frames.ledger.summary() if frames.ledger else {}
    measured = {
        "carrier_offset_hz": latest and latest.carrier_offset_hz,
        "clock_offset_ppm": latest and latest.clock_offset_ppm,
        "snr_db": snr_db(statistics) if recent and statistics else snrs,
        "evm": evm.latest if recent else evm.mean,
        "paths": _paths(statistics) if statistics else [],
        "sparse": statistics and bool(statistics.sparse),
        "delay_spread_s": statistics and statistics.delay_spread,
        "doppler_spread_hz": statistics and statistics.doppler_spread,
    }
    if waveform.beams is not None:
        measured["beams"] = [_beam(beam, sums, frames, waveform.fft_len) for beam, sums in beams.items()]
    return {
        "version": VERSION,
        "found": latest is not None,
        "waveform": {"name": waveform.name, **waveform.parameters},
        "antennas": stream.antennas,
        "sample_rate_hz": stream.input_rate,
        "frequency_hz": stream.frequency,
        "duration_s": stream.samples / stream.input_rate,
        "frames": {
            "found": frames.found if checked else stream.frames,
            "crc_ok": frames.crc_ok if checked else None,
        },
        **frames.facts,
        "not_decoded": dict(frames.not_decoded),
        "senders": rounded(_senders(frames)),
        **rounded(measured),
        **{name: getattr(stream, name) for name in ("locked", "locks", "gaps", "lost_samples", "retunes")},
        "kernel": kernel_name(),
        **rounded(accounts),
        "notes": [*stream.notes, *accounts.get("notes", ()), *(channel.pauses.notes() if channel.pauses else ())],
    }


def _beam(beam: int, sums: BeamSums, frames: FrameTally, fft_len: int) -> dict[str, Any]:
    """`rsrp_db` is one subcarrier's power, as a mean over the antennas. Samples of unit power have 0 dB in all."""
    failed, passed = frames.by_beam[beam, False], frames.by_beam[beam, True]
    return {
        "beam": beam,
        "frames": {"found": failed + passed, "crc_ok": passed},
        "rsrp_db": float(decibels(np.mean(sums.signal_power) / sums.batches / fft_len)),
        "snr_db": snr_db(sums),
        "delay_spread_s": sums.latest.delay_spread,
    }


def _senders(frames: FrameTally) -> list[dict[str, Any]]:
    """The busiest first."""
    return [
        {
            "address": address,
            "frames": count,
            **{n: total / count for n, total in zip(SENDER_FIELDS, sums, strict=True)},
        }
        for address, (count, *sums) in sorted(frames.senders.copy().items(), key=lambda item: -item[1][0])
        if count
    ]


def _paths(statistics: ChannelStatistics) -> list[dict[str, float]]:
    shares = decibels(statistics.powers) - decibels(np.sum(statistics.powers))
    return [
        {"delay_s": delay, "power_db": share}
        for delay, share in zip(statistics.delays, shares, strict=True)
        if np.isfinite(share)
    ]


def rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: rounded(each) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [rounded(each) for each in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None
    return value
