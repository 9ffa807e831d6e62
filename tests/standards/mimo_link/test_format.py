"""Packets through the framer and the decoder, with no channel between them."""

import hashlib
import itertools
import math
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc

from sparsechan import load_waveform
from sparsechan.simulation.impairments import complex_noise
from sparsechan.standards.mimo_link import header
from sparsechan.standards.mimo_link.files import FilePackets
from sparsechan.standards.mimo_link.framer import LEAD_FRAMES, Framer
from sparsechan.standards.mimo_link.header import CODE_RATES, CONSTELLATIONS, MAX_PACKET_BYTES, Kind
from sparsechan.standards.mimo_link.ledger import PacketLedger
from tests.standards.mimo_link.signals import LINK, cells_of, data, decode, payloads


def noisy(cells, power, seed=0):
    return cells + complex_noise(np.random.default_rng(seed), cells.shape, power)


@given(
    st.integers(1, 4), st.sampled_from(CONSTELLATIONS), st.sampled_from(CODE_RATES), st.sampled_from([128, 200, 512]),
    st.lists(st.binary(min_size=1, max_size=700), min_size=1, max_size=4), st.integers(1, 20),
)  # fmt: skip
def test_any_packets_come_back_however_the_symbols_are_cut(transmitters, constellation, code_rate, fft_len, sent, step):
    shape = {"transmitters": transmitters, "fft_len": fft_len}
    cells = cells_of(load_waveform("mimo-link", constellation=constellation, code_rate=code_rate, **shape), data(sent))
    receiver = load_waveform("mimo-link", **shape)
    frames = decode(receiver, cells, step=step)
    assert payloads(frames) == sent and frames == decode(receiver, cells)
    assert [(frame.fields["kind"], frame.fields["sequence"]) for frame in frames] == [
        ("idle", 0), *(("data", number) for number in range(len(sent))), ("end", len(sent)),
    ]  # fmt: skip
    assert (frames[1].fields["constellation"], frames[1].fields["code_rate"]) == (constellation, code_rate)


def test_the_longest_packet_spans_many_frames():
    sent = [np.random.default_rng(0).bytes(MAX_PACKET_BYTES), b"x"]
    assert payloads(decode(LINK, cells_of(LINK, data(sent)))) == sent


def test_the_signal_is_as_the_manual_describes_it():
    """A second transmitter, from docs/link.md alone. Stored recordings rely on this."""

    def bits_of(content):
        return [byte >> shift & 1 for byte in content for shift in range(7, -1, -1)]

    def qpsk(seed, count):
        bits = bits_of(hashlib.shake_128(str(seed).encode()).digest(count))
        return [complex(1 - 2 * bits[2 * n], 1 - 2 * bits[2 * n + 1]) / math.sqrt(2) for n in range(count)]

    def coded(content, generators):
        register, outputs = 0, []
        for bit in bits_of(content) + [0] * 6:
            register = register >> 1 | bit << 6
            outputs += [(register & generator).bit_count() % 2 for generator in generators]
        return outputs

    content = b"hello, " * 9
    digest = hashlib.sha256(bytes(4) + content).digest()[:8]
    payload = digest + struct.pack(">IHI", len(content), 100, 0) + content
    head = bytes([0x13, 0x22]) + struct.pack(">HI", len(payload), 0)
    head += zlib.crc32(head).to_bytes(4, "little")
    word = payload + zlib.crc32(head + payload).to_bytes(4, "little")
    word = bytes(a ^ b for a, b in zip(word, hashlib.shake_128(head).digest(len(word)), strict=True))
    sent = list(itertools.compress(coded(word, (0o133, 0o171)), itertools.cycle([1, 1, 1, 0, 0, 1])))
    count = math.ceil(len(sent) / 4)
    points = [[sent[0]] * 4 for _ in range(count)]
    for number, bit in enumerate(sent):
        turn, element = divmod(number, count)
        points[element][(turn + element + element // 8) % 4] = bit
    levels = {(0, 0): -3, (0, 1): -1, (1, 1): 1, (1, 0): 3}
    elements = [(2 * bit - 1) * q for bit, q in zip(coded(head, (0o133, 0o171, 0o165)), qpsk(110, 306), strict=True)]
    elements += [complex(levels[a, b], levels[c, d]) / math.sqrt(10) for a, b, c, d in points]

    waveform = load_waveform("mimo-link", constellation="16qam", code_rate="3/4")
    packets = [(Kind.FILE, each) for each in FilePackets(content, 100)]
    grid = list(Framer(waveform).transmission(packets))[LEAD_FRAMES]
    used = [carrier for carrier in range(-200, 201) if carrier]
    free = [carrier for carrier in used if (carrier - 1) % 16 >= 2]
    step = next(step for step in itertools.count(int(0.382 * 700)) if math.gcd(step, 700) == 1)
    places = [divmod(number * step % 700, 2) for number in range(len(elements))]
    np.testing.assert_allclose([grid[stream, 0, 256 + free[rank]] for rank, stream in places], elements, atol=1e-6)
    for antenna, symbol in itertools.product(range(2), (0, 7)):
        values = qpsk(100 + antenna, 400 * 8)[400 * symbol :]
        for place, carrier in enumerate(used):
            if (carrier - 1 - 8 * (symbol % 2)) % 16 == antenna:
                expected = np.sqrt(2) * values[place] * (np.arange(2) == antenna)
                np.testing.assert_allclose(grid[:, symbol, 256 + carrier], expected, atol=1e-6)


def test_lost_symbols_cost_only_the_packets_that_they_touch():
    sent = [bytes([number]) * 400 for number in range(12)]  # Six symbols each, from symbol 60.
    cells = cells_of(LINK, data(sent))
    assert payloads(decode(LINK, cells, step=5, skipped={70})) == sent[:1] + sent[3:]
    # The decoder cannot see that a whole frame is missing, so a packet seems to run on over the next header.
    assert payloads(decode(LINK, cells, skipped={80})) == sent[:3] + sent[7:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("value", "noise"), [(0, np.inf), (0, 0), (np.nan, 1), (1e30, 1e-30), (np.inf, np.nan)])
def test_symbols_that_hold_no_numbers_give_a_failed_packet(value, noise):
    sent = [bytes(400)] * 3
    cells = cells_of(LINK, data(sent))
    variances = np.full(cells.shape, 0.01)
    cells[:, 67:70], variances[:, 67:70] = value, noise
    frames = decode(LINK, cells, variances)[1:-1]
    assert [(frame.crc_ok, len(frame.payload)) for frame in frames] == [(True, 400), (False, 0), (True, 400)]
    assert np.isfinite([frames[1].fields["stream_snr_db"], frames[1].fields["stream_evm"]]).all()


def test_headers_outlast_payloads_and_no_damaged_packet_comes_out():
    waveform = load_waveform("mimo-link", constellation="bpsk")
    sent = [np.random.default_rng(number).bytes(120) for number in range(400)]
    frames = decode(waveform, noisy(cells_of(waveform, data(sent)), 1.25), 1.25)[1:-1]
    good = [frame for frame in frames if frame.crc_ok]
    assert len(frames) >= 397 and 50 < len(good) < 300
    assert all(frame.payload == sent[frame.fields["sequence"]] for frame in good)
    assert not any(frame.payload for frame in frames if not frame.crc_ok)


@pytest.mark.parametrize("length", [500, 30_000])
@pytest.mark.parametrize("transmitters", [2, 3, 4])
def test_each_stream_has_its_own_snr_and_evm(transmitters, length):
    waveform = load_waveform("mimo-link", transmitters=transmitters)
    powers = np.float32([0.2, 0.01, 0.05, 0.002])[:transmitters, None, None]
    cells = cells_of(waveform, data([bytes(length)]))
    errors = np.sqrt(powers) * np.exp(1j * np.angle(noisy(0 * cells, 1)))
    fields = decode(waveform, cells + errors, powers)[1].fields
    assert fields["stream_snr_db"] == pytest.approx(-10 * np.log10(powers.ravel()), abs=0.01)
    assert fields["stream_evm"] == pytest.approx(np.sqrt(powers.ravel()), rel=1e-4)


def test_the_pattern_gives_the_textbook_bit_error_rate():
    ledger, power = PacketLedger(), 0.6
    for frame in decode(LINK, noisy(cells_of(LINK, [(Kind.PATTERN, bytes(1500))] * 12), power), power):
        ledger.add(frame, 0)
    packets = ledger.summary()["packets"]
    assert packets["bit_error_rate_before"] == pytest.approx(erfc(np.sqrt(1 / (2 * power))) / 2, rel=0.02)
    # This code is known to leave about 3 errors in 1000 at an Eb/N0 of 2.2 dB.
    assert 1e-3 < packets["bit_error_rate_after"] < 6e-3 and packets["pattern_bits"] == 12 * 12_000


def test_a_later_version_is_named_and_not_decoded(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(header, "VERSION", 2)
        cells = cells_of(LINK, data([b"new"]))
    ledger, frames = PacketLedger(), decode(LINK, cells)
    ledger.add(frames[0], 0)
    assert [frame.crc_ok for frame in frames] == [False] and "version 2" in ledger.summary()["notes"][0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"transmitters": 5}, "from 1 to 4"),
        ({"transmitters": 3, "diversity": True}, "2 or 4"),
        ({"transmitters": 1, "diversity": True}, "2 or 4"),
        ({"diversity": "no"}, "true or false"),
        ({"code_rate": "5/6"}, "1/2, 2/3, 3/4"),
        ({"constellation": "8psk"}, "qpsk"),
        ({"fft_len": 64}, "from 128"),
        ({"pilot_spacing": 9}, "even"),
        ({"transmitters": 4, "pilot_spacing": 4}, "from 8"),
    ],
)
def test_a_bad_setting_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        load_waveform("mimo-link", **settings)
