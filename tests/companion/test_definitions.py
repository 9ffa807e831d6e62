"""The block definitions, as Companion's own engine reads them."""

from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from gnuradio.grc.core import Constants
from gnuradio.grc.core.platform import Cache, Platform

from sparsechan import load_waveform
from sparsechan.blocks import palette
from sparsechan.equalization.equalizer import EQUALIZERS
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.simulation.profiles import PROFILES
from sparsechan.standards import PRESETS
from sparsechan.waveform.constellation import BITS_PER_POINT

WAVEFORM = "variable_sparsechan_waveform"
CORE = (
    "receiver", "synchroniser", "pilot_extractor", "channel_estimator", "equalizer", "soft_demapper", "frame_decoder",
    "recording_source", "transmitter", "fading_channel", "channel_sink", "channel_recorder", "path_tracker",
)  # fmt: skip


@pytest.fixture(scope="module")
def platform(tmp_path_factory):
    made = Platform(**palette.config_arguments())
    made._docstring_extractor = mock.Mock()  # It would import every block in another process.
    folders = map(Path, made.config.block_paths)
    stock = [path for folder in folders for name in ("options.*", "*.domain.yml") for path in folder.glob(name)]
    ours = tmp_path_factory.mktemp("blocks")
    palette.install(ours)
    cache = str(tmp_path_factory.mktemp("grc") / "cache.json")  # Each release keeps the user's somewhere else.
    with mock.patch(f"{Platform.__module__}.Cache", lambda _, **options: Cache(cache, **options)):
        made.build_library([str(path) for path in [*stock, *ours.glob("*.yml")]])
    return made


@pytest.fixture
def place(platform):
    def place(name, waveform=None, **parameters):
        """Put a waveform and that block on an empty canvas, and return the block."""
        canvas = platform.make_flow_graph()
        block = None
        for key, values in ((WAVEFORM, {"id": "waveform", **(waveform or {})}), (name, {"id": "block", **parameters})):
            if key:
                block = canvas.new_block(key if key == WAVEFORM else f"sparsechan_{key}")
                for parameter, value in values.items():
                    block.params[parameter].set_value(value)
        canvas.rewrite()
        block.validate()
        return block

    return place


def complaints(block):
    return [text for element, text in block.iter_error_messages() if not element.is_port]


def build(block):
    """Run the code that Companion generates for a block and its waveform."""
    scope = {"self": SimpleNamespace(top_layout=mock.Mock())}
    exec(block.templates.render("imports"), scope)
    exec(block.parent.get_block("waveform").get_var_make(), scope)
    if not block.is_variable:
        exec(f"self.block = {block.templates.render('make')}", scope)
        exec("\n".join(block.get_callbacks()), scope)
    return scope["self"]


def test_every_definition_is_documented_and_in_the_palette(platform):
    keys = [path.name.removesuffix(".block.yml") for path in palette.definitions() if ".block." in path.name]
    assert {WAVEFORM, *(f"sparsechan_{name}" for name in CORE)} <= set(keys)
    for key in keys:
        assert platform.blocks[key].category[:1] == ["Sparse Channel"], key
        assert len(platform.blocks[key].documentation[""]) > 80, key


@pytest.mark.parametrize(
    ("key", "parameter", "names"),
    [
        ("sparsechan_receiver", "method", GRID_METHODS),
        ("sparsechan_channel_estimator", "method", GRID_METHODS),
        ("sparsechan_wifi_rx", "method", GRID_METHODS),
        ("sparsechan_receiver", "equalizer", EQUALIZERS),
        ("sparsechan_equalizer", "method", EQUALIZERS),
        ("sparsechan_fading_channel", "profile", PROFILES),
        ("sparsechan_soft_demapper", "constellation", ['""', *BITS_PER_POINT]),
    ],
)
def test_every_name_that_the_library_knows_can_be_chosen(place, key, parameter, names):
    name = key.removeprefix("sparsechan_")
    assert set(place(name).params[parameter].options) == set(names)
    for choice in names:
        assert (
            complaints(place(name, {"preset": "lte" if choice == "alamouti" else "mimo-comb"}, **{parameter: choice}))
            == []
        )


@pytest.mark.parametrize("name", ["receiver", "channel_estimator", "wifi_rx", "ofdm_rx"])
def test_a_users_method_can_be_typed_and_is_not_loaded_until_the_flowgraph_runs(place, name):
    block = place(name, method="not_here_yet:estimate")
    assert complaints(block) == [] and "method='not_here_yet:estimate'" in block.templates.render("make")
    assert complaints(place(name, method="fri_perk"))


@pytest.mark.parametrize("preset", PRESETS)
def test_the_waveform_block_makes_every_preset(place, preset):
    block = place(None, {"preset": preset})
    assert complaints(block) == []
    checked, run = block.parent.namespace["waveform"], build(block).waveform
    assert checked.standard == preset and checked.parameters == run.parameters


def test_the_waveform_block_passes_on_its_settings(place):
    block = place(None, {"transmitters": 3, "fft_len": 256, "constellation": "64qam", "settings": "{'symbols': 7}"})
    expected = load_waveform("mimo-comb", transmitters=3, fft_len=256, constellation="64qam", symbols=7).parameters
    assert block.parent.namespace["waveform"].parameters == build(block).waveform.parameters == expected
    block = place(None, {"preset": "lte", "lte_rate": 1.92e6, "cell_id": 7, "settings": "{'ports': 4}"})
    expected = load_waveform("lte", fft_len=128, cell_id=7, ports=4).parameters
    assert block.parent.namespace["waveform"].parameters == build(block).waveform.parameters == expected


def test_the_packet_transmitter_takes_the_links_settings(place):
    link = {"preset": "mimo-link", "transmitters": 4, "diversity": True, "constellation": "64qam", "code_rate": "3/4"}
    block = place("packet_tx", link, idle="silence")
    expected = load_waveform(link.pop("preset"), **link).parameters
    assert complaints(block) == [] and "bursts=True" in block.templates.render("make")
    assert block.parent.namespace["waveform"].parameters == build(block).waveform.parameters == expected
    assert [port.domain for port in block.active_sinks] == ["message"] and len(block.sources) == 4


def test_the_waveform_block_reads_a_file(place, tmp_path):
    path = tmp_path / "it's mine.yaml"
    path.write_text("""
        {version: 1, fft_len: 128, sample_rate: 1e6, symbols: 4, prefix: 16, carriers: [-8, -4, 4, 8],
         pilots: [{carriers: [-8, 8]}]}""")
    block = place(None, {"preset": "file", "file": path})
    assert complaints(block) == [] and build(block).waveform.fft_len == 128


@pytest.mark.parametrize("name", CORE)
def test_ports_follow_the_antennas_and_match_the_real_block(place, application, tmp_path, name):
    np.save(tmp_path / "iq.npy", np.ones((3, 1000), np.complex64))
    waveform = {"preset": "lte", "lte_rate": 1.92e6} if name == "frame_decoder" else {"transmitters": 2, "fft_len": 128}
    parameters = {"antennas": 3, "file": tmp_path / "iq.npy", "rate": 1e6, "path": tmp_path / "channel.h5"}
    known = place(name).params
    block = place(name, waveform, **{key: value for key, value in parameters.items() if key in known})
    assert complaints(block) == []
    real = build(block).block.to_basic_block()
    for ports, signature in ((block.sinks, real.input_signature()), (block.sources, real.output_signature())):
        drawn = [Constants.TYPE_TO_SIZEOF[port.dtype] * port.vlen for port in ports if port.domain == "stream"]
        assert drawn == [signature.sizeof_stream_item(port) for port in range(signature.max_streams())]


@pytest.mark.parametrize(
    ("name", "waveform", "parameters", "words"),
    [
        (None, {"transmitters": 13}, {}, "transmitters must be a whole number from 1 to 12"),
        (None, {"preset": "lte", "lte_rate": 10e6}, {}, "multiple of 1.92 MS/s"),
        (None, {"settings": "{'symbol': 7}"}, {}, "did you mean 'symbols'"),
        (None, {"preset": "file", "file": "missing.yaml"}, {}, "missing.yaml"),
        ("receiver", {}, {"antennas": 0}, "1 <= antennas"),
        ("receiver", {}, {"antennas": 2.5}, "invalid for type 'int'"),
        ("receiver", {}, {"method": "perk"}, "fri-perk"),
        ("receiver", {}, {"antennas": 1, "equalizer": "zf"}, "zf"),
        ("receiver", {"preset": "lte"}, {"decision_directed": True}, "constellation"),
        ("channel_estimator", {}, {"lookahead": -1}, "lookahead"),
        ("equalizer", {}, {"method": "alamouti"}, "diversity"),
        ("soft_demapper", {"preset": "lte"}, {}, "constellation"),
        ("frame_decoder", {}, {}, "mimo-comb"),
        ("packet_tx", {}, {}, "MIMO link"),
        ("packet_tx", {"preset": "mimo-link"}, {"amplitude": 1}, "amplitude"),
        ("packet_rx", {}, {}, "MIMO link"),
        ("recording_source", {}, {}, "file"),
        ("channel_recorder", {}, {}, "path"),
        ("fading_channel", {}, {"doppler_hz": -1}, "doppler_hz"),
        ("channel_sink", {}, {"history": 0}, "history"),
        ("synchroniser", {"id": "other"}, {}, "Waveform"),
    ],
)
def test_a_mistake_shows_in_red_before_the_run(place, name, waveform, parameters, words):
    assert words in "\n".join(complaints(place(name, waveform, **parameters)))
