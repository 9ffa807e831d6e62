"""The time of estimation alone, beside that of FFTW on the same symbols."""

import ctypes
import ctypes.util
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from sparsechan.arrays import ComplexArray
from sparsechan.bench.lte_signal import LteSignal
from sparsechan.bench.steps import SETTLING_S, STEP_S
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.standards import standard_named

ANTENNAS, SUBFRAME = 2, 14
SUBFRAMES = 5  # In one call, as in the receiver.
FFTW_FORWARD, FFTW_MEASURE = -1, 0
ALIGNMENT = 64


@dataclass(frozen=True)
class EstimationTimes:
    """In seconds of one core's time.

    estimation   a subframe's mean for taking out the pilots and estimating from them, from a cold start
    first_stall  the longest call, for 5 ms, in the first 0.1 s, while everything is still to be learned
    later_stall  the longest after that
    """

    estimation: float
    fftw: float
    first_stall: float
    later_stall: float


def measure(signal: LteSignal, seconds: float) -> EstimationTimes:
    """Both work in turn on each 5 ms while it is in the cache, as it is after the synchroniser."""
    waveform, clock, times = signal.waveform, time.thread_time, []
    ffts = _Fftw((ANTENNAS, SUBFRAMES * SUBFRAME, waveform.fft_len))
    estimator, layout = make_estimator(waveform, ANTENNAS), PilotLayout(waveform)
    with threadpool_limits(1):
        for symbols, first in _half_frames(signal, max(seconds, 3 * SETTLING_S)):
            ffts.input[...] = symbols
            before = clock()
            estimator.update(layout.extract(ffts.input, first), ffts.input, first)
            between = clock()
            ffts.run()
            times.append((between - before, clock() - between))
    estimation, fftw = np.transpose(times)
    stalls = (float(part.max()) for part in np.split(estimation, [round(SETTLING_S / STEP_S)]))
    return EstimationTimes(float(estimation.mean()) / SUBFRAMES, float(fftw.mean()) / SUBFRAMES, *stalls)


def _half_frames(signal: LteSignal, seconds: float) -> Iterator[tuple[ComplexArray, int]]:
    """Give the synchroniser's symbols as [rx, symbol, fft_len] of half a frame, with their place in the frame."""
    synchroniser, length = standard_named("lte").synchroniser(signal.waveform, ANTENNAS), SUBFRAMES * SUBFRAME
    frame = np.zeros((ANTENNAS, signal.waveform.symbols, signal.waveform.fft_len), np.complex64)
    for chunk in signal.recording(ANTENNAS, seconds).chunks():
        for symbols in synchroniser.push(np.asarray(chunk)):
            stop = symbols.first + symbols.values.shape[1]
            frame[:, symbols.first : stop] = symbols.values
            for first in range(symbols.first // length * length, stop - length + 1, length):
                yield frame[:, first : first + length], first


class _Fftw:
    """FFTW at its best: one measured plan for all of `input`, in single precision, on aligned memory."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        name = ctypes.util.find_library("fftw3f")
        if name is None:
            raise ValueError("FFTW's library libfftw3f is not installed; install it, or leave out `estimation`")
        library, pointer, length = ctypes.CDLL(name), ctypes.c_void_p, shape[2]
        self.input, self._output = _aligned(shape), _aligned(shape)
        sides = [(pointer(array.ctypes.data), None, 1, length) for array in (self.input, self._output)]
        library.fftwf_plan_many_dft.restype = pointer
        plan = library.fftwf_plan_many_dft(
            1, ctypes.byref(ctypes.c_int(length)), shape[0] * shape[1], *sides[0], *sides[1], FFTW_FORWARD, FFTW_MEASURE
        )
        self._plan, self._execute = pointer(plan), library.fftwf_execute

    def run(self) -> None:
        self._execute(self._plan)


def _aligned(shape: tuple[int, ...]) -> ComplexArray:
    size = 8 * int(np.prod(shape))
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(np.complex64).reshape(shape)
