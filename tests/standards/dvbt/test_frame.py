import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan import load_waveform
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards.dvbt import layout, tps
from sparsechan.standards.dvbt.inner import InnerDecoder
from sparsechan.standards.dvbt.payload import PayloadAligner

SETTINGS = st.fixed_dictionaries({name: st.sampled_from(known) for name, known in tps.CHOICES.items()})


def frames_of(count, constellation="qpsk", code_rate="1/2"):
    waveform = load_waveform("dvbt", mode="2k", constellation=constellation, code_rate=code_rate)
    transmitter = Transmitter(waveform)
    return waveform, [transmitter.frame()[0] for _ in range(count)], np.ones((68, 2048), np.float32)


@pytest.mark.parametrize(
    ("mode", "carriers", "continual", "payload", "duration_us"),
    [("2k", 1705, 45, 1512, 280), ("8k", 6817, 177, 6048, 1120)],
)
def test_the_frame_has_the_sizes_that_the_standard_lists(mode, carriers, continual, payload, duration_us):
    waveform = load_waveform("dvbt", mode=mode, guard="1/4")
    assert len(waveform.carriers) == carriers
    assert np.count_nonzero(waveform.pilots[0].all(axis=0)) == continual
    assert layout.payload_columns(waveform.fft_len).shape == (4, payload)
    assert waveform.frame_len / waveform.sample_rate / 68 == pytest.approx(duration_us * 1e-6)


def test_settings_may_be_spelled_as_people_do():
    typed = load_waveform("dvbt", mode="2K", guard=0.125, constellation="16-QAM", code_rate=2 / 3, bandwidth="7 MHz")
    assert list(typed.parameters.values()) == ["2k", "1/8", "16qam", "2/3", 7e6]
    assert load_waveform("dvbt", **typed.parameters).sample_rate == 8e6


@pytest.mark.parametrize(
    "setting",
    [
        {"mode": "4k"},
        {"guard": "1/3"},
        {"guard": np.nan},
        {"constellation": "256qam"},
        {"code_rate": []},
        {"bandwidth": 9e6},
    ],
)
def test_settings_outside_the_standard_are_refused(setting):
    with pytest.raises(ValueError, match=r"choices are|5, 6, 7 or 8"):
        load_waveform("dvbt", **setting)


@given(SETTINGS, st.integers(0, 3), st.sets(st.integers(0, 66), min_size=1, max_size=4))
def test_the_bch_check_passes_the_tps_and_catches_up_to_four_wrong_bits(settings, frame, wrong):
    bits = tps.encode(settings, frame)
    assert (settings | {"frame": frame}).items() <= tps.decode(bits).items()
    bits[list(wrong)] ^= 1
    assert tps.decode(bits) is None


def test_silence_and_frames_with_holes_pass_no_check():
    waveform, (cells,), noise = frames_of(1)
    decoder = tps.TpsDecoder(waveform)
    assert [frame.crc_ok for frame in decoder.push(cells[None], noise[None], 0)] == [True]
    assert [frame.crc_ok for frame in decoder.push(0 * cells[None], np.inf * noise[None], 0)] == [False]
    assert (
        decoder.push(cells[None, :20], noise[None, :20], 0) + decoder.push(cells[None, 21:], noise[None, 21:], 21) == []
    )


def test_unusable_elements_count_as_erasures_however_the_symbols_are_cut():
    _, (cells,), noise = frames_of(1)
    erased, spoiled = cells[:5].copy(), cells[:5].copy()
    erased[:, ::9], spoiled[:, ::9] = 0, np.nan
    whole, decoder = InnerDecoder(2048, "qpsk", "7/8").push(erased, noise[:5], 0), InnerDecoder(2048, "qpsk", "7/8")
    chunks = [decoder.push(spoiled[start:stop], noise[start:stop], start) for start, stop in ((0, 1), (1, 5))]
    assert whole.any()
    assert np.array_equal(np.concatenate(chunks), whole)


# At QPSK 1/2 a frame holds 63 packets, at 3/4 it holds 94.5, and at 7/8 it holds 110.25.
@pytest.mark.parametrize(("code_rate", "frame"), [("1/2", 1), ("3/4", 2), ("7/8", 4)])
def test_the_payload_starts_with_a_whole_packet(code_rate, frame):
    waveform, frames, noise = frames_of(6, code_rate=code_rate)
    aligner = PayloadAligner(waveform)
    chunks = aligner.push(frames[0][30:], noise[30:], 30)
    chunks += [chunk for cells in frames[1:] for chunk in aligner.push(cells, noise, 0)]
    np.testing.assert_array_equal([chunk.cells for chunk in chunks], frames[frame:])
    assert [chunk.starts for chunk in chunks] == [True] + [False] * (5 - frame)


def test_a_change_of_coding_is_followed():
    waveform, before, noise = frames_of(4)
    aligner = PayloadAligner(waveform)
    chunks = [chunk for cells in before + frames_of(3, "64qam", "2/3")[1] for chunk in aligner.push(cells, noise, 0)]
    assert [(chunk.constellation, chunk.code_rate) for chunk in chunks if chunk.starts] == [
        ("qpsk", "1/2"),
        ("64qam", "2/3"),
    ]


def test_hierarchical_modulation_is_named_rather_than_misread():
    waveform, (cells,), noise = frames_of(1)
    bits = tps.encode(layout.sent_settings(waveform) | {"hierarchy": 2}, 0)
    cells[:, layout.signalling_columns(2048)] = tps.signalling_cells(bits, 2048)
    with pytest.raises(ValueError, match="hierarchical"):
        PayloadAligner(waveform).push(cells, noise, 0)
