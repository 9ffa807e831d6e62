"""Cyclic redundancy checks."""

import binascii
import zlib

CRC32_BYTES = 4
_CRC32_RESIDUE = zlib.crc32(bytes(CRC32_BYTES))  # The CRC-32 of any message together with its own.
_CRC8_POLYNOMIAL = 0x107
_CRC24_POLYNOMIAL = 0x1864CFB


def with_crc32(message: bytes) -> bytes:
    """Append Ethernet's CRC-32, lowest byte first."""
    return message + zlib.crc32(message).to_bytes(CRC32_BYTES, "little")


def crc32_passes(packet: bytes) -> bool:
    """Whether `packet` is what `with_crc32` makes of a message that is not empty."""
    return len(packet) > CRC32_BYTES and zlib.crc32(packet) == _CRC32_RESIDUE


def crc16(message: bytes) -> int:
    """x^16 + x^12 + x^5 + 1 from zero, highest bit first."""
    return binascii.crc_hqx(message, 0)


def crc8(message: bytes, register: int = 0) -> int:
    """x^8 + x^2 + x + 1, highest bit first."""
    for byte in message:
        register = _CRC8_STEPS[register ^ byte]
    return register


def crc24(message: bytes) -> int:
    """3GPP's CRC-24A of a transport block, from zero, highest bit first."""
    register = 0
    for byte in message:
        register = (register & 0xFFFF) << 8 ^ _CRC24_STEPS[register >> 16 ^ byte]
    return register


def _steps(polynomial: int) -> list[int]:
    """The remainder of each byte."""
    degree, steps = polynomial.bit_length() - 1, []
    for byte in range(256):
        register = byte << degree - 8
        for _ in range(8):
            register = register << 1 ^ (polynomial if register >> degree - 1 else 0)
        steps.append(register)
    return steps


_CRC8_STEPS, _CRC24_STEPS = _steps(_CRC8_POLYNOMIAL), _steps(_CRC24_POLYNOMIAL)
