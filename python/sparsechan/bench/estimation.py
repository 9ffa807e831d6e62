"""The time of estimation alone, beside that of FFTW on the same symbols."""

import ctypes
import ctypes.util
import itertools
import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from sparsechan.arrays import ComplexArray
from sparsechan.bench.lte_signal import LOOP_S, LteSignal
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.standards import standard_named
from sparsechan.waveform import Waveform

ANTENNAS, SUBFRAME, SUBFRAME_S = 2, 14, 1e-3
SETTLING_SUBFRAMES = 100
FFTW_FORWARD, FFTW_MEASURE = -1, 0
ALIGNMENT = 64


@dataclass(frozen=True)
class EstimationTimes:
    """In seconds of one core's time for a subframe.

    estimation   the mean for taking out the pilots and estimating from them, with all learning from a cold start
    first_stall  the longest in the first 0.1 s, while everything is still to be learned
    later_stall  the longest after that
    """

    estimation: float
    fftw: float
    first_stall: float
    later_stall: float


def measure(signal: LteSignal, seconds: float) -> EstimationTimes:
    """Both work in turn on each subframe while it is in the cache, as it is after the synchroniser."""
    waveform, symbols = _one_loop(signal)
    ffts, clock = _Fftw((ANTENNAS, SUBFRAME, waveform.fft_len)), time.thread_time
    estimator, layout = make_estimator(waveform, ANTENNAS), PilotLayout(waveform)
    starts = itertools.cycle(range(0, symbols.shape[1], SUBFRAME))
    times = np.zeros((max(round(seconds / SUBFRAME_S), 2 * SETTLING_SUBFRAMES), 2))
    with threadpool_limits(1):
        for row, start in zip(times, starts, strict=False):
            ffts.input[...], first = symbols[:, start : start + SUBFRAME], start % waveform.symbols
            before = clock()
            estimator.update(layout.extract(ffts.input, first), ffts.input, first)
            between = clock()
            ffts.run()
            row[:] = between - before, clock() - between
    stalls = (float(part.max()) for part in np.split(times[:, 0], [SETTLING_SUBFRAMES]))
    return EstimationTimes(*times.mean(axis=0).tolist(), *stalls)


def _one_loop(signal: LteSignal) -> tuple[Waveform, ComplexArray]:
    """The symbols [rx, symbol, fft_len] of the files' second pass, when the synchroniser has settled."""
    synchroniser = standard_named("lte").synchroniser(signal.waveform, ANTENNAS)
    pieces = [piece for chunk in signal.recording(ANTENNAS, 2 * LOOP_S).chunks() for piece in synchroniser.push(chunk)]  # type: ignore[arg-type]
    pieces += synchroniser.flush()
    second_pass = (LOOP_S - SUBFRAME_S / 2 / SUBFRAME) * signal.waveform.sample_rate
    return pieces[-1].waveform, np.hstack([piece.values for piece in pieces if piece.sample > second_pass])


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
