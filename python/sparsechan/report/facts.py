"""The report's words and numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sparsechan.recording.channel_reader import LISTED_SENDERS, Channels
from sparsechan.report.packets import packet_facts, shortfall
from sparsechan.standards import PRESETS, standard_named

# An antenna this far below the best one is more likely broken than shadowed.
WEAK_ANTENNA_DB = 20
# The heading and the scale of each entry of a followed path.
TRACK_COLUMNS = {
    "excess_delay_s": ("Delay (ns)", 1e9),
    "relative_doppler_hz": ("Doppler (Hz)", 1),
    "azimuth_deg": ("Azimuth (°)", 1),
    "elevation_deg": ("Elevation (°)", 1),
    "power_db": ("Power (dB)", 1),
}


def waveform_text(summary: Mapping[str, Any]) -> str:
    """Return the waveform's name, and those of its settings that are one number or word."""
    settings = {key: value for key, value in summary["waveform"].items() if isinstance(value, str | int | float)}
    words = {key: f"{value:.9g}" if isinstance(value, float) else str(value) for key, value in settings.items()}
    return ", ".join([words.pop("name"), *(f"{key} {word}" for key, word in words.items())])


def figure(value: float, layout: str) -> str:
    """As `format`, but a value just under zero does not become -0.0."""
    text = format(value, layout)
    return text if text.strip(" -0.") or "-" not in text else format(0.0, layout)


def levels_text(levels_db: Sequence[float | None]) -> str:
    return ", ".join("none" if level is None else figure(level, ".1f") for level in levels_db) + " dB"


def beam_facts(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for beam in summary.get("beams", ()):
        frames = "{crc_ok} of {found} frames good".format(**beam["frames"])
        rsrp, snr = levels_text([beam["rsrp_db"]]), levels_text(beam["snr_db"])
        yield f"Beam {beam['beam']}", f"RSRP {rsrp}, SNR {snr}, {frames}"


def sender_facts(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The frames that were counted apart, and the busiest senders."""
    if apart := summary.get("not_decoded"):
        yield "Not decoded", ", ".join(f"{count} ({reason})" for reason, count in apart.items())
    senders = summary.get("senders", ())
    for own in senders[:LISTED_SENDERS]:
        levels = f"{figure(own['power_db'], '.1f')} dBFS, SNR {levels_text([own['snr_db']])}"
        yield "Sender", f"{own['address']}: {own['frames']} frame(s), {levels}, {round(own['carrier_offset_hz']):+d} Hz"
    if len(senders) > LISTED_SENDERS:
        yield "Senders", f"{len(senders) - LISTED_SENDERS} more"


def evm_scope(summary: Mapping[str, Any]) -> str:
    """What the EVM is of, where that is not all data."""
    name = summary["waveform"]["name"]
    known = standard_named(name).known_elements if name in PRESETS else None
    return known.name if known else ""


def evm_text(summary: Mapping[str, Any]) -> str:
    scope = evm_scope(summary)
    return f"{100 * summary['evm']:.1f} % ({20 * math.log10(summary['evm']):.1f} dB)" + f", of {scope}" * bool(scope)


def track_table(summary: Mapping[str, Any]) -> list[list[str]]:
    """The headings and the rows of the paths in the latest update, by rising delay; or nothing."""
    rows = sorted(summary.get("tracks", {}).get("latest", ()), key=lambda row: row["excess_delay_s"] or 0)
    keys = [key for key in TRACK_COLUMNS if any(row[key] is not None for row in rows)]
    table = [["Id", *(TRACK_COLUMNS[key][0] for key in keys)]]
    for row in rows:
        texts = [figure((row[key] or 0) * TRACK_COLUMNS[key][1], ".1f") for key in keys]
        table.append(["*" * row["direct"] + str(row["id"]), *texts])
    return table if rows else []


def facts(summary: Mapping[str, Any], identity: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Give a label and a text for each thing that is known."""
    yield "Waveform", waveform_text(summary)
    for name, value in identity.items():
        text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        yield name.replace("_", " ").capitalize() if "_" in name else name.upper(), text
    yield "Antennas", str(summary["antennas"])
    yield "Recording", f"{summary['duration_s']:.4g} s at {summary['sample_rate_hz'] / 1e6:.9g} MS/s"
    if summary["frequency_hz"]:
        yield "Frequency", f"{summary['frequency_hz'] / 1e6:.9g} MHz"
    if not summary["found"]:
        return
    found, good = summary["frames"]["found"], summary["frames"]["crc_ok"]
    yield "Frames", f"{found} found" + ("" if good is None else f", {good} with a good checksum")
    yield from packet_facts(summary)
    yield from sender_facts(summary)
    yield "SNR", levels_text(summary["snr_db"])
    if summary["evm"]:
        yield "EVM", evm_text(summary)
    for label, key, scale, layout, unit in (
        ("Carrier offset", "carrier_offset_hz", 1, "+.0f", "Hz"),
        ("Clock offset", "clock_offset_ppm", 1, "+.1f", "ppm"),
        ("Delay spread", "delay_spread_s", 1e6, ".3f", "µs rms"),
        ("Doppler spread", "doppler_spread_hz", 1, ".1f", "Hz rms"),
    ):
        if summary[key] is not None:
            yield label, f"{figure(summary[key] * scale, layout)} {unit}"
    if summary["paths"]:
        yield "Paths", f"{len(summary['paths'])}, in a {'sparse' if summary['sparse'] else 'diffuse'} channel"
    yield from beam_facts(summary)
    yield "Estimator", f"{summary['method']}, on the {summary['kernel']} kernel"


def warnings(summary: Mapping[str, Any], channels: Channels | None) -> Iterator[str]:
    """Give the recording's notes, and what the results say of the reception."""
    yield from summary.get("notes", ())
    found, good = summary["frames"]["found"], summary["frames"]["crc_ok"]
    if good is not None and good < found:
        yield f"{found - good} of {found} frames failed their checksum"
    if fault := shortfall(summary):
        yield fault
    if channels is None:
        return
    if summary["locks"] > 1 and not channels.waveform.burst:
        yield f"the receiver locked {summary['locks']} times; phases do not follow on from one lock to the next"
    if sender := "".join(channels.sender[:1]):
        yield f"the plots show {sender}, which has the most records; read_channels takes any other as its sender"
    elif channels.parts > 1:
        yield f"{channels.parts} different signals were found; the plots show the first, and the table the last"
    best = max((snr for snr in summary["snr_db"] if snr is not None), default=None)
    for antenna, snr in enumerate(summary["snr_db"]):
        if best is not None and (snr is None or snr < best - WEAK_ANTENNA_DB):
            yield f"antenna {antenna} receives far less than the best one; check its cable and its gain"
