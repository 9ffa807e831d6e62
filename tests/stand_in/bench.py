"""What is on the bench: which radio, what is in the air, and what goes wrong when."""

from dataclasses import dataclass, field

import numpy as np


def ramp(channels, frequency, rate, first, count):
    """Samples that say which they are: I counts up, and Q is the channel. Both survive 16-bit storage."""
    counter = (first + np.arange(count)) % 10007
    return (counter + 1j * (np.array(channels)[:, None] + 1)) / 32768


@dataclass
class Bench:
    """
    model    "B210", "X310", "TwinRX" (an X310 with two of them), or None for no radio
    air      gives samples[channel, count] for (channels, frequency, rate, first sample, count)
    faults   {sample: (kind, size)}; "overflow" and "sequence" lose `size` samples, "silent" does so with no error
             code, "timeout" and "bad_packet" spoil `size` reads, "stall" ends the stream, "unplugged" the radio
    delays   how late each stream command reaches the radio, in seconds
    """

    model: str | None = "B210"
    boards: int = 1
    reference: bool = True
    pps: bool = True
    air: object = ramp
    faults: dict = field(default_factory=dict)
    delays: list = field(default_factory=list)
    device: object = None


current = Bench()
