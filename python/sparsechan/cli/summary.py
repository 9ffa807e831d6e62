"""The receiver's summary as text."""

from collections.abc import Iterator, Mapping
from typing import Any

from sparsechan.report.facts import beam_facts, evm_text, figure, sender_facts, track_table, waveform_text
from sparsechan.report.packets import packet_facts

LISTED_PATHS = 12
SHOWN_ANTENNAS = 16


def describe(summary: Mapping[str, Any]) -> str:
    """Return a few aligned lines. What is not known is left out."""
    return "\n".join(f"{label:<16}{text}" for label, text in _lines(summary))


def _lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Waveform", waveform_text(summary)
    tuning = f" on {summary['frequency_hz'] / 1e6:.9g} MHz" if summary["frequency_hz"] else ""
    yield (
        "Input",
        f"{_counted(summary['antennas'], 'antenna')}, {summary['duration_s']:.4g} s "
        f"at {summary['sample_rate_hz'] / 1e6:.9g} MS/s{tuning}",
    )
    found, good = summary["frames"]["found"], summary["frames"]["crc_ok"]
    yield "Frames", f"{found} found" + ("" if good is None else f", {good} with a good checksum")
    yield from packet_facts(summary)
    yield from sender_facts(summary)
    if (sib1 := summary.get("sib1")) and sib1["found"]:
        yield "SIB1", f"{sib1['found']} found, {sib1['crc_ok']} with a good checksum"
    if summary.get("plmn"):
        yield (
            "Network",
            f"PLMN {', '.join(summary['plmn'])}; TAC {summary['tac']}; cell identity {summary['cell_identity']}",
        )
    if breaks := list(_breaks(summary)):
        yield "Breaks", ", ".join(breaks)
    if summary["carrier_offset_hz"] is not None:
        carrier, clock = round(summary["carrier_offset_hz"]), figure(summary["clock_offset_ppm"], "+.1f")
        yield "Offsets", f"carrier {carrier:+d} Hz, clock {clock} ppm"
    if any(snr is not None for snr in summary["snr_db"]):
        shown = ["none" if snr is None else figure(snr, ".1f") for snr in summary["snr_db"][:SHOWN_ANTENNAS]]
        yield "SNR", ", ".join(shown + ["..."] * (summary["antennas"] > SHOWN_ANTENNAS)) + " dB"
    if summary["evm"]:
        yield "EVM", evm_text(summary)
    if summary["delay_spread_s"] is not None:
        yield "Delay spread", f"{summary['delay_spread_s'] * 1e6:.3f} µs rms"
    if summary["doppler_spread_hz"] is not None:
        yield "Doppler spread", f"{summary['doppler_spread_hz']:.1f} Hz rms"
    yield from beam_facts(summary)
    yield from _tracks(summary) if "tracks" in summary else _paths(summary)
    yield "Estimator", f"{summary['method']}, on the {summary['kernel']} kernel"
    for note in summary.get("notes", ()):
        yield "Note", note


def _breaks(summary: Mapping[str, Any]) -> Iterator[str]:
    if summary["gaps"]:
        lost = f" ({summary['lost_samples']} samples lost)" if summary["lost_samples"] else ""
        yield _counted(summary["gaps"], "gap") + lost
    if summary["retunes"]:
        yield _counted(summary["retunes"], "retune")
    if summary["locks"] > 1:
        yield f"locked {summary['locks']} times"


def _tracks(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    table, sender = track_table(summary), summary["tracks"].get("sender")
    latest = f"; the last{f', of {sender}' if sender else ''}, against its first arrival (*):" * bool(table)
    yield "Paths", _counted(summary["tracks"]["updates"], "update") + latest
    for row in table:
        yield "", f"{row[0]:>5}" + "".join(f"{text:>14}" for text in row[1:])


def _paths(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    paths = summary["paths"]
    if not paths:
        return
    strongest = sorted(paths, key=lambda path: -path["power_db"])[:LISTED_PATHS]
    kind = "sparse" if summary["sparse"] else "diffuse"
    yield "Paths", f"{len(paths)}, in a {kind} channel" + ("; the strongest are" if len(paths) > LISTED_PATHS else "")
    for path in sorted(strongest, key=lambda path: path["delay_s"]):
        yield "", f"{figure(path['delay_s'] * 1e6, '8.3f')} µs {figure(path['power_db'], '6.1f')} dB"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
