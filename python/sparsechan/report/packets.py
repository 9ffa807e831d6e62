"""Whether the user's data arrived, in words. A summary without `packets` gives none."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

SHOWN_RANGES, SHOWN_PAYLOADS = 12, 10


def packet_facts(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Give a label and a text for each thing that is known."""
    packets = summary.get("packets")
    if not (packets and packets["heard"]):
        return
    if not packets["sent"]:
        yield "Packets", "none; the transmitter was idle"
        return
    coding = f", {packets['constellation']} at rate {packets['code_rate']}" if packets["constellation"] else ""
    yield "Packets", f"{packets['received']} of {packets['sent']} arrived{coding}"
    lost = f"; lost {_ranges(packets['lost_packets'])}" if packets["lost"] else ""
    yield "Packet errors", _percent(packets["error_rate"]) + lost
    if packets["throughput_bps"]:
        yield "Throughput", f"{packets['throughput_bps'] / 1e6:.3g} Mbit/s"
    if packets["pattern_bits"]:
        before, after = (packets[f"bit_error_rate_{when}"] for when in ("before", "after"))
        yield "Bit errors", f"{before:.3g} before decoding, {after:.3g} after, in {packets['pattern_bits']} bits"
    if packets["stream_evm"]:
        pairs = zip(packets["stream_snr_db"], packets["stream_evm"], strict=True)
        yield "Streams", "; ".join(f"SNR {snr:.1f} dB, EVM {100 * evm:.1f} %" for snr, evm in pairs)
    for payload in summary["payloads"][:SHOWN_PAYLOADS]:
        yield "Payload", _payload_text(payload) + (f", in {payload['stored']}" if payload["stored"] else "")
    if (more := len(summary["payloads"]) - SHOWN_PAYLOADS) > 0:
        yield "Payload", f"and {more} more"


def packet_status(summary: Mapping[str, Any]) -> str:
    """One short line for a receiver that is running; empty before it has read a header."""
    packets = summary.get("packets")
    if not (packets and packets["heard"]):
        return ""
    parts = [f"packets {packets['received']}/{packets['sent']}"]
    if packets["sent"]:
        parts += [f"PER {_percent(packets['error_rate'])}", f"{(packets['throughput_bps'] or 0) / 1e6:.2f} Mbit/s"]
    if packets["pattern_bits"]:
        parts.append(f"BER {packets['bit_error_rate_before']:.1e} raw, {packets['bit_error_rate_after']:.1e} decoded")
    for payload in summary["payloads"][-1:]:
        lacking = f"lacks {payload['missing']}" if payload["missing"] else "not ended"
        parts.append(f"payload {'whole' if payload['whole'] else lacking}")
    return "  ".join(parts)


def shortfall(summary: Mapping[str, Any]) -> str | None:
    """Say what is wrong, if a signal was found but its data did not all arrive."""
    packets = summary.get("packets")
    if not (packets and summary["found"]):
        return None
    settings = summary["waveform"]
    streams = 1 if settings["diversity"] else settings["transmitters"]
    hint = ""
    if summary["antennas"] < streams:
        hint = f"; {streams} streams need as many receive antennas, not {summary['antennas']}"
    if not packets["heard"]:
        return "no header could be read" + (hint or "; both ends need the same transmitters and diversity")
    if packets["sent"] and not (packets["received"] or packets["pattern_bits"]):
        return f"none of {packets['sent']} packets arrived{hint}"
    broken = next((payload for payload in summary["payloads"] if not payload["whole"]), None)
    return broken and f"the payload is {_payload_text(broken)}{hint}"


def _payload_text(payload: Mapping[str, Any]) -> str:
    if payload["whole"]:
        return f"whole, {payload['bytes']} bytes"
    faults = []
    if payload["missing"]:
        total = f" of {payload['packets']}" if payload["packets"] else ""
        faults.append(f"{payload['missing']}{total} packets are missing ({_ranges(payload['missing_packets'])})")
    if payload["packets"] is None:
        faults.append("the transmitter's end was not heard")
    return f"NOT WHOLE: {' and '.join(faults) or 'its checksum is wrong'}"


def _ranges(ranges: Sequence[Sequence[int]]) -> str:
    shown = [str(first) if first == last else f"{first}-{last}" for first, last in ranges[:SHOWN_RANGES]]
    return ", ".join(shown + ["..."] * (len(ranges) > SHOWN_RANGES))


def _percent(share: float) -> str:
    """A rate above zero never reads as zero."""
    return f"{100 * share:.{max(1, -math.floor(math.log10(100 * share))) if share else 0}f} %"
