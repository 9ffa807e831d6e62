"""The receiver's summary, which `sparsechan replay --json` prints. docs/blocks.md lists the fields."""

import math
from typing import Any

import numpy as np

from sparsechan.estimation.results import ChannelStatistics
from sparsechan.kernel import kernel_name
from sparsechan.link.stamps import FrameTag
from sparsechan.link.stream import RadioStream
from sparsechan.link.tallies import ChannelTally, EvmTally, FrameTally, decibels, snr_db
from sparsechan.standards import standard_named

VERSION = 1
DIGITS = 6


def summarise(
    stream: RadioStream, latest: FrameTag | None, channel: ChannelTally, evm: EvmTally, frames: FrameTally, recent: bool
) -> dict[str, Any]:
    """Whatever is not known is None, never NaN."""
    statistics = channel.statistics
    waveform = latest.waveform if latest else stream.waveform
    checked = frames.found or standard_named(waveform.standard).decoder is not None
    accounts = frames.ledger.summary() if frames.ledger else {}
    measured = {
        "carrier_offset_hz": latest and latest.carrier_offset_hz,
        "clock_offset_ppm": latest and latest.clock_offset_ppm,
        "snr_db": snr_db(statistics) if recent and statistics else channel.mean_snr_db,
        "evm": evm.latest if recent else evm.mean,
        "paths": _paths(statistics) if statistics else [],
        "sparse": statistics and bool(statistics.sparse),
        "delay_spread_s": statistics and statistics.delay_spread,
        "doppler_spread_hz": statistics and statistics.doppler_spread,
    }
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
        **_rounded(measured),
        **{name: getattr(stream, name) for name in ("locked", "locks", "gaps", "lost_samples", "retunes")},
        "kernel": kernel_name(),
        **_rounded(accounts),
        "notes": [*stream.notes, *accounts.get("notes", ())],
    }


def _paths(statistics: ChannelStatistics) -> list[dict[str, float]]:
    shares = decibels(statistics.powers) - decibels(np.sum(statistics.powers))
    return [
        {"delay_s": delay, "power_db": share}
        for delay, share in zip(statistics.delays, shares, strict=True)
        if np.isfinite(share)
    ]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_rounded(each) for each in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None
    return value
