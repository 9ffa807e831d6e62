"""A decoded frame as packet analysers expect it: behind a radiotap header. docs/wifi.md lists its fields."""

import struct
from collections.abc import Mapping
from typing import Any

from sparsechan.standards.wifi.layout import CHANNEL_HZ

LINK_TYPE = 127  # LINKTYPE_IEEE802_11_RADIOTAP
FLAGS, RATE, SIGNAL, NOISE, MCS, AGGREGATE, VENDOR = (1 << bit for bit in (1, 2, 5, 6, 19, 20, 30))
ENDS_WITH_FCS, RATE_UNIT_MBPS = 0x10, 0.5
MCS_KNOWN, WIDE, SHORT_GUARD = 0x7F, 0x01, 0x04  # All of the field is known.
LAST_KNOWN, IS_LAST = 0x04, 0x08
# Radiotap has no field for a CFO. Ours are under a locally administered identifier, "SC", and a version.
VENDOR_ID, VENDOR_VERSION = b"\x02SC", 1

# Each starts with the version, padding, its length, the fields that are present, and the flags.
_LEGACY, _HT, _HT_AGGREGATE = map(struct.Struct, ("<BxHIBBbb", "<BxHIBbbBBB", "<BxHIBbbBBB2xIH2x"))
# The identifier, the version and the length of the rest: the sender's address, the power, the SNR and the offset.
_OURS = struct.Struct("<3sBH6sfff")
_OURS_SKIPPED = _OURS.size - 6


def radiotap(frame: bytes, fields: Mapping[str, Any], nanoseconds: int) -> bytes:
    power, snr, present = fields["power_db"], fields["snr_db"], FLAGS | SIGNAL | NOISE | VENDOR
    levels: tuple[int, ...] = _level(power), _level(power - snr)
    if "mcs" not in fields:
        layout, present, values = _LEGACY, present | RATE, (round(fields["rate_mbps"] / RATE_UNIT_MBPS), *levels)
    else:
        flags = WIDE * (fields["width_hz"] > CHANNEL_HZ) | SHORT_GUARD * (fields["guard"] == "short")
        layout, present, values = _HT, present | MCS, (*levels, MCS_KNOWN, flags, fields["mcs"])
    if "subframe" in fields:  # The frames of one aggregate share their time, which so serves as its number.
        status = LAST_KNOWN | IS_LAST * (fields["subframe"] == fields["subframes"] - 1)
        layout, present, values = _HT_AGGREGATE, present | AGGREGATE, (*values, nanoseconds % 2**32, status)
    address = bytes.fromhex(fields.get("sender", "").replace(":", ""))
    ours = _OURS.pack(VENDOR_ID, VENDOR_VERSION, _OURS_SKIPPED, address, power, snr, fields["carrier_offset_hz"])
    return layout.pack(0, layout.size + len(ours), present, ENDS_WITH_FCS, *values) + ours + frame


def _level(decibels: float) -> int:
    return round(decibels) if -128 < decibels < 127 else 127 if decibels > 0 else -128
