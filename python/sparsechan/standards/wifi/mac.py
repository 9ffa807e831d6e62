"""What the receiver needs of the MAC layer: the frames in an aggregate (A-MPDU), and who sent one."""

from collections.abc import Iterable
from functools import cache

from sparsechan.standards.wifi.signals import crc8

DELIMITER_BYTES, SIGNATURE, LENGTH_PLACE = 4, 0x4E, 4  # A delimiter starts at a multiple of its own size.
LONGEST_SUBFRAME = 4095
SENDER = slice(10, 16)
SHORTEST_WITH_SENDER = 20  # Bytes, with the FCS.
CONTROL, EXTENSION = 1, 3  # Types of frame.
# The first bytes of frames that name their transmitter: all but a few control frames, such as ACK and CTS.
_NAMING = frozenset(
    subtype << 4 | kind << 2
    for kind in range(EXTENSION)
    for subtype in range(16)
    if kind != CONTROL or subtype in (2, 4, 5, 8, 9, 10, 11, 14, 15)
)


def sender(frame: bytes) -> str | None:
    """The transmitter's address. Its group bit is cleared, since 802.11ac borrows that to signal a bandwidth."""
    if len(frame) < SHORTEST_WITH_SENDER or frame[0] not in _NAMING:
        return None
    address = frame[SENDER]
    return (bytes([address[0] - 1]) + address[1:] if address[0] & 1 else address).hex(":")


def aggregate(frames: Iterable[bytes]) -> bytes:
    joined = b""
    for frame in frames:
        if len(frame) > LONGEST_SUBFRAME:
            raise ValueError(f"a frame in an aggregate has at most {LONGEST_SUBFRAME} bytes, not {len(frame)}")
        joined += bytes(-len(joined) % DELIMITER_BYTES) + _delimiter(len(frame) << LENGTH_PLACE) + frame
    return joined


def subframes(content: bytes) -> list[bytes]:
    """The frames in an aggregate. A stretch whose delimiter is damaged counts as one, which is empty."""
    frames, at, lost = [], 0, False
    while at + DELIMITER_BYTES <= len(content):
        word, start = content[at] | content[at + 1] << 8, at + DELIMITER_BYTES
        stop = start + (word >> LENGTH_PLACE)
        if content[start - 1] == SIGNATURE and content[at:start] == _delimiter(word) and stop <= len(content):
            frames += [content[start:stop]] if stop > start else []  # Empty ones are only padding.
            at, lost = stop + -stop % DELIMITER_BYTES, False
        else:
            frames += [] if lost else [b""]
            skipped = content[start + DELIMITER_BYTES - 1 :: DELIMITER_BYTES].find(SIGNATURE)
            at, lost = len(content) if skipped < 0 else start + DELIMITER_BYTES * skipped, True
    return frames or [b""]


@cache
def _delimiter(word: int) -> bytes:
    return bytes([word & 0xFF, word >> 8, crc8(word, 16), SIGNATURE])
