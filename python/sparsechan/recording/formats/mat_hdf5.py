"""MATLAB's .mat files of version 7.3, which are HDF5 files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.formats.arrays import antennas_and_samples, with_axes_note
from sparsechan.recording.formats.mat_variables import FREQUENCY_NAMES, RATE_NAMES, add_settings, choose
from sparsechan.recording.hdf5 import own_datasets, reading
from sparsechan.recording.storage import Blob
from sparsechan.recording.track import Hints, Read, Track


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB 7.3")


def read(blob: Blob, hints: Hints) -> Track:
    with blob.open() as file, reading(file) as content:
        datasets = own_datasets(content)
        name = choose({key: each.shape for key, each in datasets.items() if _is_complex(each.dtype)}, hints)
        shape, datatype = datasets[name].shape, Datatype.of(datasets[name].dtype["real"])
        numbers = {
            key: float(np.ravel(each[()])[0])
            for key, each in datasets.items()
            if key.lower() in (*RATE_NAMES, *FREQUENCY_NAMES) and each.size == 1 and each.dtype.kind in "fiu"
        }
    antennas, samples, antennas_first = antennas_and_samples(shape)

    @contextmanager
    def open_samples() -> Iterator[Read]:
        def read_samples(first: int, count: int) -> np.ndarray:
            try:
                part = dataset[
                    tuple(slice(first, first + count) if length == samples else slice(None) for length in shape)
                ]
            except OSError as error:
                raise ValueError(f"{blob.name} is damaged: {error}") from None
            part = part.reshape(antennas, count) if antennas_first else part.reshape(count, antennas).T
            return np.stack([part["real"], part["imag"]], axis=-1)

        with blob.open() as file, reading(file) as content:
            dataset = content[name]
            yield read_samples

    return add_settings(with_axes_note(Track(blob.name, datatype, antennas, samples, open_samples)), name, numbers)


def _is_complex(dtype: Any) -> bool:
    return dtype.names == ("real", "imag") and dtype["real"] == dtype["imag"] and dtype["real"].kind in "fiu"
