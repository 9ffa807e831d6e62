"""Follows and subtracts steady tones in one antenna's samples, and then the image that IQ imbalance leaves."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel import with_native

AMPLITUDE_REAL, AMPLITUDE_IMAG, FREQUENCY, DRIFT = range(4)  # The columns of `tones`.


def cancel_tones_twin(
    samples: ComplexArray, block_len: int, tones: FloatArray, weight: float, memory: float, image: complex
) -> tuple[ComplexArray, FloatArray, float]:
    """Return y - image * conj(y), where y is whole blocks of `samples` less the tones; and `tones` and `weight` after.

    block_len       samples between the loops' steps: a multiple of 16, up to 512
    tones[tone, 4]  its amplitude at the first sample, its frequency in radians a sample, and its drift from that in
                    radians a block. A tone at exactly zero is DC, and does not drift
    weight          the sum of the blocks' inverse powers over the last `memory` blocks, so quiet ones count most
    """
    if samples.ndim != 1 or len(samples) % block_len:
        raise ValueError("samples must be whole blocks of one antenna")
    blocks, tones = samples.astype(np.complex64).reshape(-1, block_len), tones.astype(float)
    amplitudes = tones[:, AMPLITUDE_REAL] + 1j * tones[:, AMPLITUDE_IMAG]
    frequencies, drifts = tones[:, FREQUENCY], tones[:, DRIFT]
    tables = np.exp(1j * np.outer(frequencies, np.arange(block_len)))
    with np.errstate(all="ignore"):
        for block in blocks if len(tones) else ():
            block -= amplitudes @ tables
            power = float(np.vdot(block, block).real) / block_len
            if 0 < power < np.inf:
                weight += 1 / power - weight / memory
                steps = tables.conj() @ block / (block_len * power * weight)
                turns = (steps * amplitudes.conj()).imag / (abs(amplitudes) ** 2 + abs(steps) ** 2 + 1e-300)
                drifts += turns * (frequencies != 0) / (2 * memory)
                amplitudes += steps
            amplitudes *= np.exp(1j * (block_len * frequencies + drifts))
        if image:
            blocks -= np.complex64(image) * blocks.conj()
    tones[:, AMPLITUDE_REAL], tones[:, AMPLITUDE_IMAG] = amplitudes.real, amplitudes.imag
    return blocks.ravel(), tones, weight


cancel_tones = with_native("cancel_tones", cancel_tones_twin)
