"""A decoded frame as packet analysers expect it: behind a radiotap header."""

import struct
from collections.abc import Mapping
from typing import Any

LINK_TYPE = 127  # LINKTYPE_IEEE802_11_RADIOTAP
FLAGS_AND_RATE, ENDS_WITH_FCS = 0b110, 0x10
RATE_UNIT_MBPS = 0.5
_HEADER = struct.Struct("<BBHIBB")  # Version, padding, length, the fields that are present, and those two.


def radiotap(frame: bytes, fields: Mapping[str, Any]) -> bytes:
    rate = round(fields["rate_mbps"] / RATE_UNIT_MBPS)
    return _HEADER.pack(0, 0, _HEADER.size, FLAGS_AND_RATE, ENDS_WITH_FCS, rate) + frame
