"""How much of a core it takes to read two antennas at 30.72 MS/s from the page cache: python -m benchmarks.reading"""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from sparsechan import kernel_name
from sparsechan.recording import open_recording
from sparsechan.recording.sigmf_writer import WRITABLE, SigmfWriter
from sparsechan.simulation.impairments import complex_noise

RATE, ANTENNAS, PIECE, PIECES, TRIES = 30.72e6, 2, 1 << 17, 64, 3


def core_share(path: Path) -> float:
    recording, outputs = open_recording(path), list(np.zeros((ANTENNAS, PIECE), np.complex64))
    with closing(recording.reader()) as reader:
        start = time.thread_time()
        while reader.read(outputs):
            pass
        return (time.thread_time() - start) * RATE / recording.samples


def main() -> None:
    samples = complex_noise(np.random.default_rng(0), (ANTENNAS, PIECE), 0.02)
    with tempfile.TemporaryDirectory() as folder:
        for datatype in WRITABLE:
            with SigmfWriter(Path(folder, "noise"), RATE, ANTENNAS, datatype=datatype, force=True) as writer:
                for _ in range(PIECES):
                    writer.write(samples)
            share = min(core_share(writer.meta_path) for _ in range(TRIES))
            print(f"{datatype:<8}{100 * share:5.1f} % of one core, on the {kernel_name()} kernel")


if __name__ == "__main__":
    main()
