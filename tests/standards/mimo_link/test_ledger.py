"""What is said of the user's data, and what is stored, whichever packets are lost."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sparsechan.standards.mimo_link.files import FilePackets
from sparsechan.standards.mimo_link.header import Kind
from sparsechan.standards.mimo_link.ledger import PacketLedger
from tests.standards.mimo_link.signals import LINK, cells_of, data, decode

CONTENT = np.random.default_rng(0).bytes(755)
PIECES = [CONTENT[start : start + 100] for start in range(0, 755, 100)]


@cache
def file_frames(content=CONTENT, repeat=1):
    """An idle frame, the packets, and the end."""
    return decode(LINK, cells_of(LINK, [(Kind.FILE, each) for each in FilePackets(content, 100)] * repeat))


@cache
def pdu_frames():
    return decode(LINK, cells_of(LINK, data(PIECES)))


def account(frames):
    """Return the summary, and the files that were stored."""
    with tempfile.TemporaryDirectory() as folder:
        ledger = PacketLedger()
        ledger.store(Path(folder))
        for frame in frames:
            ledger.add(frame, 0)
        return ledger.summary(), {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def numbers(ranges):
    return [number for first, last in ranges for number in range(first, last + 1)]


@given(st.sets(st.integers(0, 9), max_size=7))
@example({0, 1})
@example({8, 9})
@example({0, 9})
def test_a_file_is_whole_only_if_every_piece_came(unheard):
    summary, stored = account(frame for place, frame in enumerate(file_frames()) if place not in unheard)
    [payload], missing = summary["payloads"], sorted(place - 1 for place in unheard - {0, 9})
    assert (payload["whole"], numbers(payload["missing_packets"])) == (not missing, missing)
    holed = b"".join(bytes(len(piece)) if number in missing else piece for number, piece in enumerate(PIECES))
    assert stored == {"payload.partial.bin" if missing else "payload.bin": holed} and payload["stored"] in stored


@given(st.sets(st.integers(0, 9), max_size=7))
@example({0, 1})
@example({8, 9})
@example({9})
@example({0})
def test_pdus_are_whole_only_if_all_came_and_the_end_was_heard(unheard):
    summary, stored = account(frame for place, frame in enumerate(pdu_frames()) if place not in unheard)
    joined = b"".join(piece for place, piece in enumerate(PIECES, 1) if place not in unheard)
    assert stored == {"payload.bin" if unheard <= {0} else "payload.partial.bin": joined}
    if 9 not in unheard:
        assert numbers(summary["payloads"][0]["missing_packets"]) == sorted(place - 1 for place in unheard - {0})


def test_a_second_copy_fills_the_holes_and_the_errors_still_count():
    frames = list(file_frames(repeat=2))
    frames[3] = replace(frames[3], crc_ok=False, payload=b"")
    del frames[-2], frames[1]
    summary, stored = account(frames)
    assert stored == {"payload.bin": CONTENT}
    assert (summary["packets"]["error_rate"], summary["packets"]["lost_packets"]) == (
        3 / 16,
        [[0, 0], [2, 2], [15, 15]],
    )


def test_two_files_of_one_size_do_not_fill_each_others_holes():
    summary, stored = account([*file_frames()[:5], *file_frames(CONTENT[::-1])[5:], *file_frames(b"")])
    assert [payload["whole"] for payload in summary["payloads"]] == [False, False, True]
    assert set(stored) == {"payload.partial.bin", "payload-2.partial.bin", "payload-3.bin"}


def test_a_transmitter_that_starts_again_loses_no_packets_and_overwrites_none():
    summary, stored = account(pdu_frames() * 2)
    assert summary["packets"]["lost"] == 0 and stored == {"payload.bin": CONTENT, "payload-2.bin": CONTENT}


def test_damage_that_passed_its_crc_is_caught_by_the_files_checksum():
    frames = list(file_frames())
    frames[2] = replace(frames[2], payload=bytes(100))
    summary, stored = account(frames)
    assert not summary["payloads"][0]["whole"] and list(stored) == ["payload.partial.bin"]


@pytest.mark.parametrize("payload", [b"short", bytes(30), next(iter(FilePackets(CONTENT, 100)))[:-1]])
def test_a_label_that_does_not_fit_its_piece_is_a_lost_packet(payload):
    summary, stored = account(decode(LINK, cells_of(LINK, [(Kind.FILE, payload)])))
    assert (summary["packets"]["lost"], stored) == (1, {})
