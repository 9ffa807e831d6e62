from sparsechan.coding.crc import crc8, crc16, crc32_passes, with_crc32

CHECK = b"123456789"  # Catalogues of CRCs give each one's value for this message.


def test_each_has_its_published_check_value():
    assert (crc8(CHECK), crc16(CHECK), with_crc32(CHECK)[-4:]) == (0xF4, 0x31C3, bytes.fromhex("2639f4cb"))


def test_only_a_whole_packet_passes():
    packet = with_crc32(CHECK)
    assert [crc32_passes(each) for each in (packet, packet[1:], with_crc32(b""), b"")] == [True, False, False, False]
