"""The block's sequences and coding against py3gpp's, and the preset's settings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import Receiver, load_waveform
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards.nr.broadcast import Mib, broadcast_channel
from sparsechan.standards.nr.preset import block_grid

mibs = st.builds(Mib, st.binary(min_size=3, max_size=3), st.integers(0, 255))
cell_ids, kinds = st.integers(0, 1007), st.integers(0, 11)


def reference_block(cell_id, index, room, message, frame_number, second_half):
    """As [subcarrier, symbol]."""
    py3gpp = pytest.importorskip("py3gpp")
    bits = np.unpackbits(np.frombuffer(message, np.uint8))
    grid = np.zeros(4 * 240, complex)
    grid[py3gpp.nrPSSIndices()], grid[py3gpp.nrSSSIndices()] = py3gpp.nrPSS(cell_id), py3gpp.nrSSS(cell_id)
    grid[py3gpp.nrPBCHDMRSIndices(cell_id)] = py3gpp.nrPBCHDMRS(cell_id, index + 4 * (room == 4 and second_half))
    coded = py3gpp.nrBCH(bits, frame_number, int(second_half), room, 0, cell_id)
    grid[py3gpp.nrPBCHIndices(cell_id)] = py3gpp.nrPBCH(cell_id, index, coded)
    return grid.reshape(4, 240).T


@pytest.mark.parametrize(
    ("cell_id", "index", "room", "frame_number", "second_half"),
    [(0, 0, 4, 0, False), (1007, 7, 8, 1023, True), (338, 2, 4, 514, True), (673, 5, 8, 77, False)],
)
def test_a_block_is_py3gpps(cell_id, index, room, frame_number, second_half):
    message = bytes([frame_number >> 4 << 1 | 1, 0xA7, 0x5C])
    mib = Mib(message, frame_number % 16 << 4 | second_half << 3)
    ours = block_grid(cell_id, index + 8 * (room == 4 and second_half), mib)
    np.testing.assert_allclose(
        ours.T, reference_block(cell_id, index, room, message, frame_number, second_half), 0, 1e-6
    )
    assert (mib.fields()["frame_number"], mib.fields()["half_frame"]) == (frame_number, second_half)


@pytest.mark.parametrize("spacing_khz", [15, 30])
def test_py3gpps_samples_are_received_off_centre_with_their_phase_compensation(spacing_khz):
    py3gpp = pytest.importorskip("py3gpp")
    grid = np.zeros((12 * 36, 14), complex)
    for index, symbol in enumerate((2, 8)):
        grid[7:247, symbol : symbol + 4] = reference_block(44, index, 8, b"\x15\x23\x44", 163, False) / (1 + index)
    rate = 512e3 * spacing_khz
    samples, _ = py3gpp.nrOFDMModulate(grid=grid, scs=spacing_khz, SampleRate=rate, CarrierFrequency=2111.15e6)
    receiver = Receiver(load_waveform("nr"), 1, input_rate=rate)
    frames = [frame for batch in receiver.push(samples[None]) + receiver.flush() for frame in batch.frames]
    assert [(own.payload, own.fields["ssb_index"], own.fields["frame_number"]) for own in frames] == [
        (b"\x15\x23\x44", index, 163) for index in (0, 1)
    ]
    summary = receiver.summary()
    assert summary["waveform"]["ssb_offset"] == (7 + 120 - 216) * spacing_khz * 1e3
    assert abs(summary["carrier_offset_hz"]) < 10 and summary["evm"] < 0.01
    # Its inverse FFT divides by the size, which leaves a subcarrier the amplitude 1 / 512.
    assert [beam["rsrp_db"] for beam in summary["beams"]] == pytest.approx(-20 * np.log10([512, 1024]), abs=0.1)


@given(cell_ids, kinds, mibs, st.integers(0, 2**32))
def test_any_mib_comes_through_noise_that_is_stronger_than_it(cell_id, kind, mib, seed):
    channel, noise = broadcast_channel(cell_id), np.random.default_rng(seed).normal(size=864).view(complex)
    assert channel.decode(channel.encode(mib, kind) + 1.2 * noise, kind) == mib
    assert channel.decode(noise, kind) is None


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_silence_is_no_mib(value):
    with np.errstate(invalid="ignore"):
        assert broadcast_channel(0).decode(np.full(432, value, np.complex64), 0) is None


@settings(max_examples=4)
@given(
    cell_ids, st.sampled_from([15e3, 30e3]), st.sets(st.integers(0, 7), min_size=1, max_size=2), st.integers(-70, 70)
)
def test_the_transmitter_is_received_with_the_same_settings(cell_id, spacing, beams, shift):
    chosen = {"cell_id": cell_id, "carrier_spacing": spacing, "ssb_offset": shift * spacing, "beams": sorted(beams)}
    waveform = load_waveform("nr", fft_len=384, **chosen)
    samples, receiver = Transmitter(waveform).samples(3), Receiver(waveform, 1)
    batches = receiver.push(np.pad(samples, ((0, 0), (50, 0)))) + receiver.flush()
    assert samples.shape[1] == 0.03 * waveform.sample_rate
    found = [(frame.fields["frame_number"], frame.fields["ssb_index"]) for batch in batches for frame in batch.frames]
    assert found == [(number, index) for number in (0, 2) for index in sorted(beams)]
    np.testing.assert_allclose(abs(batches[-1].channel.response()[..., waveform.columns]), 1, atol=0.02)


@pytest.mark.parametrize(
    ("chosen", "cause"),
    [
        ({"cell_id": 1008}, "from 0 to 1007"),
        ({"carrier_spacing": 30}, "15k or 30k"),
        ({"carrier_spacing": "120k"}, "15k or 30k"),
        ({"ssb_offset": "high"}, "must be a number"),
        ({"beams": [8]}, "from 0 to 7"),
        ({"beams": []}, "at least one"),
        ({"max_cfo": 1e3}, "give that too"),
        ({"sample_rate": 20e6}, "use 19.2 MS/s"),
        ({"fft_len": 300}, "multiple of 128"),
    ],
)
def test_wrong_settings_are_named(chosen, cause):
    with pytest.raises(ValueError, match=cause):
        load_waveform("nr", **chosen)


def test_a_band_that_cannot_hold_the_block_is_refused():
    with pytest.raises(ValueError, match=r"3\.6 MHz wide at 15 kHz, which 1\.92 MS/s does not cover"):
        Receiver(load_waveform("nr"), 1, input_rate=1.92e6)
    receiver = Receiver(load_waveform("nr", ssb_offset=9e6), 1)
    with pytest.raises(ValueError, match="outside the band"):
        receiver.push(np.ones((1, 200_000)))
    with pytest.raises(ValueError, match="a higher sample_rate"):
        Transmitter(load_waveform("nr", ssb_offset=9e6)).frame()
