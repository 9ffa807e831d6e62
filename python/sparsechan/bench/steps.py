"""How even the work is: the whole receiver's time for each few milliseconds of signal."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from sparsechan.arrays import FloatArray
from sparsechan.bench.lte_signal import LteSignal, check_decoded
from sparsechan.link.chain import Chain

STEP_S = 5e-3
SETTLING_S = 0.1  # The search for the cell and the first learning are over by then.
ROUNDS = 3  # Each does the same work, so a step's quickest time is free of what else the machine did meanwhile.


def step_times(signal: LteSignal, seconds: float) -> FloatArray:
    """Return one core's seconds for each step of two antennas' signal, once the receiver is locked."""
    with threadpool_limits(1):
        rounds = [_round(signal, SETTLING_S + seconds) for _ in range(ROUNDS)]
    return np.min(rounds, axis=0)[round(SETTLING_S / STEP_S) :]


def _round(signal: LteSignal, seconds: float) -> list[float]:
    chain, times = Chain(signal.waveform, 2, lambda run: None, lambda topic, message: None), []
    for chunk in signal.recording(2, seconds).chunks(round(STEP_S * signal.waveform.sample_rate)):
        start = time.thread_time()
        chain.stream.push(np.asarray(chunk))
        times.append(time.thread_time() - start)
    chain.flush()
    check_decoded(chain.summary()["frames"]["crc_ok"], chain.summary()["duration_s"])
    return times
