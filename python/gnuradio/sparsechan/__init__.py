"""gr-sparsechan's blocks, and with them all of the `sparsechan` library."""

import importlib
from typing import Any

import sparsechan as _library
from sparsechan.estimation.methods.lookup import names_a_method as _names_a_method  # noqa: F401  For Companion's checks.

# A name and its module. Each is imported when first used, so that only the flowgraphs that need Qt or HDF5 load them.
_MODULES = {
    **dict.fromkeys([*_library.__all__, "__version__"], "sparsechan"),
    "stream_count": "sparsechan.equalization.alamouti",
    "make_cfr": "sparsechan.blocks.cfr",
    "read_cfr": "sparsechan.blocks.cfr",
    "pilot_width": "sparsechan.blocks.pilot_extractor",
    "channel_reader": "sparsechan.blocks.batches",
    "synchroniser": "sparsechan.blocks.synchroniser",
    "pilot_extractor": "sparsechan.blocks.pilot_extractor",
    "channel_estimator": "sparsechan.blocks.channel_estimator",
    "equalizer": "sparsechan.blocks.equalizer",
    "soft_demapper": "sparsechan.blocks.soft_demapper",
    "frame_decoder": "sparsechan.blocks.frame_decoder",
    "receiver": "sparsechan.blocks.receiver",
    "recording_source": "sparsechan.blocks.recording_source",
    "transmitter": "sparsechan.blocks.transmitter",
    "fading_channel": "sparsechan.blocks.fading_channel",
    "ofdm_rx": "sparsechan.blocks.ofdm_rx",
    "wifi_rx": "sparsechan.blocks.wifi_rx",
    "packet_tx": "sparsechan.blocks.packet_tx",
    "packet_rx": "sparsechan.blocks.packet_rx",
    "dvbt_payload": "sparsechan.blocks.dvbt",
    "dvbt_decoder": "sparsechan.blocks.dvbt",
    "channel_recorder": "sparsechan.blocks.recorder",
    "path_tracker": "sparsechan.blocks.path_tracker",
    "channel_sink": "sparsechan.blocks.channel_sink",
}

__all__ = [name for name in _MODULES if name not in ("channel_sink", "__version__")]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(_MODULES[name]), name)
    if name.startswith("_") or not hasattr(_library, name):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_library, name)


def __dir__() -> list[str]:
    return sorted(_MODULES)
