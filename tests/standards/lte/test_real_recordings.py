import json

import numpy as np
import pytest

from benchmarks.lte_cells import scan
from benchmarks.lte_recordings import held_out_errors, read_recordings
from sparsechan import kernel_name, load_waveform
from sparsechan.cli import main
from sparsechan.link.receiver import Receiver
from sparsechan.simulation.impairments import Impairments

IDENTITY = ("cell_id", "prb", "ports", "duplex")
CELL_FILES = 10


@pytest.fixture(scope="module")
def recordings(shared):
    return read_recordings(shared / "data" / "lte")


@pytest.fixture(params=range(CELL_FILES))
def recording(recordings, request):
    with_cells = [recording for recording in recordings if recording.cells]
    assert len(with_cells) == CELL_FILES
    assert sum(recording.cells[0]["frames"] for recording in with_cells) == 172
    return with_cells[request.param]


def replay(recording, capfd, *flags):
    pytest.importorskip("gnuradio.gr")
    flags += ("--rate", str(recording.sample_rate), "--datatype", recording.datatype)
    return main(["replay", str(recording.path), "--waveform", "lte", "--json", *flags]), capfd.readouterr()


def test_replay_finds_each_cell_and_decodes_every_mib_of_the_strongest(recording, capfd):
    for rank, cell in enumerate(recording.cells):
        status, output = replay(recording, capfd, *(("--set", f"cell_id={cell['cell_id']}") if rank else ()))
        summary = json.loads(output.out)
        assert (status, summary["kernel"]) == (0, kernel_name())
        assert [summary["waveform"][name] for name in IDENTITY] == [cell[name] for name in IDENTITY]
        assert summary["frames"]["found"] == cell["frames"]
        assert summary["frames"]["crc_ok"] >= cell["mibs_by_plain_averaging" if rank else "frames"]
        assert summary["carrier_offset_hz"] == pytest.approx(recording.cells[0]["carrier_offset_hz"], abs=200)


def test_cells_lists_each_cell_with_all_its_mibs_and_the_sib1_of_a_separate_decoder(recording):
    listed = json.loads((recording.path.parent / "expected_sib1.json").read_text()).get(recording.path.name, [])
    found = scan(samples := recording.samples(0.2), recording.sample_rate)
    for cell in recording.cells:
        own = found[cell["cell_id"]]
        assert own["frames"]["crc_ok"] >= round(100 * samples.shape[1] / recording.sample_rate) - (cell["frames"] > 8)
        assert own["frame_start_s"] == pytest.approx(cell["first_frame_start_s"], abs=2e-6)
    for cell in listed:
        own = found[cell["cell_id"]]
        assert own["sib1"]["found"] == cell["sent"]
        assert own["sib1"]["crc_ok"] >= (cell["decoded_by_plain_averaging"] or cell["sent"])
        stated = {name: cell[name] for name in ("hex", "plmn", "tac", "cell_identity") if name in cell}
        assert (own | own["sib1"]).items() >= stated.items()


def test_replay_says_that_noise_holds_no_cell(recordings, capfd):
    (noise,) = [recording for recording in recordings if not recording.cells]
    status, output = replay(noise, capfd)
    assert status == 1
    assert "no cell was found" in output.err.lower()


def test_a_recording_may_be_cut_retuned_and_noisier(recording):
    cell, rate = recording.cells[0], recording.sample_rate
    rng = np.random.default_rng(cell["first_frame_number"])
    start, offset_hz = int(rng.uniform(0, 0.02) * rate), rng.uniform(-100e3, 100e3)
    samples = recording.samples()[:, start : start + int(0.06 * rate)]
    radio = Impairments(1, rate, samples.var() / 10, offset_hz - cell["carrier_offset_hz"])
    receiver = Receiver(load_waveform("lte", sample_rate=rate), 1)
    batches = receiver.push(radio.apply(samples - samples.mean())) + receiver.flush()
    assert [batches[0].symbols.waveform.parameters[name] for name in IDENTITY] == [cell[name] for name in IDENTITY]
    assert batches[-1].symbols.carrier_offset_hz == pytest.approx(offset_hz, abs=200)
    passed = [(batch.symbols, frame) for batch in batches for frame in batch.frames if frame.crc_ok]
    assert len(passed) >= cell["mibs_by_plain_averaging"] / cell["frames"] * 6 - 1
    for symbols, frame in passed:
        frames_before = round(((start + symbols.sample) / rate - cell["first_frame_start_s"]) * 100)
        assert frame.fields["frame_number"] == cell["first_frame_number"] + frames_before


def test_tracking_beats_one_symbol_on_held_out_pilots(recording):
    errors = held_out_errors(recording, scored_symbols=16)
    assert errors["tracking"] < errors["one symbol"]
