"""The transmitter block."""

import numpy as np

from sparsechan.blocks.base import checked_waveform, samples_in_buffer
from sparsechan.blocks.chunks import Chunk, ChunkSource
from sparsechan.checks import real_number, whole_number
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.waveform import Waveform


class transmitter(ChunkSource):
    """Sends `frames` frames of a waveform, or no end of them, with one output for each transmit antenna.

    A resource element has a power of `amplitude` squared, and the samples a little less. 0.15 leaves a radio room for
    the peaks.
    """

    def __init__(
        self, waveform: Waveform, amplitude: float = 1.0, frames: int | None = None, seed: int | None = 0
    ) -> None:
        ports = checked_waveform(waveform).transmitters
        super().__init__("transmitter", [np.complex64] * ports, samples_in_buffer(ports))
        self._frames = None if frames is None else whole_number("frames", frames, 1, 2**62)
        self._transmitter = Transmitter(waveform, seed)
        self.set_amplitude(amplitude)

    def set_amplitude(self, amplitude: float) -> None:
        """Change the amplitude from the next frame on."""
        self.amplitude = real_number("amplitude", amplitude, 0, 1e6)

    def next_chunk(self) -> Chunk | None:
        if self.exhausted:
            return None
        samples = self._transmitter.samples() * np.float32(self.amplitude)
        self.exhausted = self._transmitter.frames == self._frames
        return Chunk.of(samples)
