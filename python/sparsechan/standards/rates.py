"""The waveform that suits a recording's sample rate."""

import os
from collections.abc import Mapping
from typing import Any

from sparsechan.standards import load_waveform, preset_name, standard_named
from sparsechan.waveform import Waveform


def waveform_for(source: str | os.PathLike[str], settings: Mapping[str, Any], sample_rate: float) -> Waveform:
    """As `load_waveform`, but a preset fills in the settings that depend on the rate, such as its FFT size."""
    name = preset_name(source)
    for_rate = standard_named(name).rate_settings if name else None
    return load_waveform(source, **(for_rate(sample_rate, dict(settings)) if for_rate else settings))
