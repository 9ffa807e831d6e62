"""Stream samples to a SigMF pair of files that is valid at every moment."""

import datetime
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.checks import MAX_ANTENNAS, one_of, quantity, whole_number
from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.formats.sigmf_files import DATA, META
from sparsechan.recording.formats.sigmf_meta import DISCONTINUITY
from sparsechan.version import __version__

WRITABLE = ("cf32_le", "ci16_le", "ci8")
# The captures come last in the metadata, so that a new one replaces just these bytes.
_ENDING = b"\n  ]\n}\n"


def sigmf_paths(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Return the metadata's and the data's path, given the stem or either of them."""
    stem = os.path.expanduser(path).removesuffix(META).removesuffix(DATA).removesuffix(".sigmf")
    return Path(stem + META), Path(stem + DATA)


class SigmfWriter:
    """Writes the antennas as interleaved channels. Use it in a `with` statement, or call `close`.

    The metadata is on disk before the samples that it describes. Ctrl-C, a kill or a full disk (OSError from `write`)
    therefore leaves a valid recording of the samples so far.

    path        the stem, or either file's name
    start_time  of the first sample, in seconds since 1970
    force       replace the files if they exist
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        sample_rate: float,
        antennas: int,
        *,
        datatype: str = "cf32_le",
        frequency: float | None = None,
        start_time: float | None = None,
        description: str = "",
        hardware: str = "",
        force: bool = False,
    ) -> None:
        self.meta_path, self.data_path = sigmf_paths(path)
        self.antennas = whole_number("antennas", antennas, 1, MAX_ANTENNAS)
        self.samples = 0
        self._datatype = Datatype.named(datatype)
        self._frequency, self._lost = frequency, 0
        self._capture: dict[str, Any] | None = None
        info = {
            "core:datatype": one_of("datatype for writing", str(self._datatype), WRITABLE),
            "core:sample_rate": quantity("the sample rate", sample_rate, "Hz"),
            "core:num_channels": self.antennas,
            "core:recorder": f"gr-sparsechan {__version__}",
            "core:extensions": [{"name": "sparsechan", "version": "1.0.0", "optional": True}],
        }
        info |= {key: text for key, text in (("core:description", description), ("core:hw", hardware)) if text}
        self._open(_metadata(info, self._new_capture(start_time)), force)

    def write(self, samples: np.ndarray) -> None:
        """Append complex `samples[antenna, n]` with full scale at 1, or stored values [antenna, n, 2] as they are."""
        stored = self._stored(np.asarray(samples))
        if self._capture and len(stored):
            self._append_capture(self._capture)
            self._capture = None
        try:
            _write_all(self._data, stored.reshape(-1).view(np.uint8).data)
            self.samples += len(stored)
        except BaseException:
            step = self.antennas * self._datatype.sample_bytes
            self.samples = self._data.tell() // step
            self._data.truncate(self._data.seek(self.samples * step))
            raise

    def gap(self, lost: int | None, frequency: float | None = None, time: float | None = None) -> None:
        """Mark that `lost` samples are missing here, or None if the number is unknown.

        Give the new `frequency` after a retune, and the next sample's `time` in seconds since 1970 if it is known.
        """
        self._lost += 0 if lost is None else whole_number("the number of lost samples", lost, 0, 1 << 62)
        self._frequency = self._frequency if frequency is None else frequency
        unknown = lost is None or DISCONTINUITY in (self._capture or {})
        self._capture = self._new_capture(time) | ({DISCONTINUITY: True} if unknown else {})

    def close(self) -> None:
        self._data.close()
        self._meta.close()

    def __enter__(self) -> "SigmfWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(self, metadata: bytes, force: bool) -> None:
        for path in (self.meta_path, self.data_path):
            if force:
                path.unlink(missing_ok=True)
            elif os.path.lexists(path):
                raise ValueError(f"{path} exists; choose another name or pass --force")
        self._meta = self.meta_path.open("xb", buffering=0)
        try:
            _write_all(self._meta, metadata)
            self._data = self.data_path.open("xb", buffering=0)
        except BaseException:
            self._meta.close()
            self.meta_path.unlink()
            raise

    def _new_capture(self, time: float | None) -> dict[str, Any]:
        capture: dict[str, Any] = {"core:sample_start": self.samples, "core:global_index": self.samples + self._lost}
        if self._frequency is not None:
            capture["core:frequency"] = quantity("the frequency", self._frequency, "Hz")
        if time is not None:
            moment = datetime.datetime.fromtimestamp(time, datetime.timezone.utc)
            capture["core:datetime"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        return capture

    def _append_capture(self, capture: dict[str, Any]) -> None:
        end = self._meta.seek(-len(_ENDING), os.SEEK_END)
        try:
            _write_all(self._meta, b",\n    " + json.dumps(capture).encode() + _ENDING)
        except BaseException:
            self._meta.seek(end)
            self._meta.write(_ENDING)
            self._meta.truncate()
            raise

    def _stored(self, samples: np.ndarray) -> np.ndarray:
        """Return contiguous [n, antenna, 2] of the file's type."""
        component = self._datatype.component
        if samples.shape[:1] + samples.shape[2:] == (self.antennas, 2) and samples.dtype == component:
            # Moving whole pairs is several times quicker than moving their halves.
            pairs = (samples if samples.strides[2] == samples.itemsize else samples.copy()).view(
                f"u{2 * samples.itemsize}"
            )
            return np.ascontiguousarray(pairs.transpose(1, 0, 2)).view(component)
        if samples.ndim != 2 or len(samples) != self.antennas:
            raise ValueError(f"samples must have the shape [{self.antennas} antennas, n], not {samples.shape}")
        values = np.ascontiguousarray(samples.T, np.complex64)[..., None].view(np.float32)
        if component.kind == "f":
            return values
        scale = self._datatype.full_scale
        scaled = np.clip(values, -1, 1 - 1 / scale) * np.float32(scale)
        scaled[np.isnan(scaled)] = 0
        return np.rint(scaled, out=scaled).astype(component)


def _metadata(info: dict[str, Any], capture: dict[str, Any]) -> bytes:
    import sigmf

    if info["core:sample_rate"] <= 0:
        raise ValueError(f"the sample rate must be above zero, not {info['core:sample_rate']:g}")
    complete = sigmf.SigMFFile(global_info=info).get_global_info()
    head = json.dumps({"global": complete, "annotations": []}, indent=2).removesuffix("\n}")
    return f'{head},\n  "captures": [\n    {json.dumps(capture)}'.encode() + _ENDING


def _write_all(file: Any, content: bytes | memoryview) -> None:
    left = memoryview(content)
    try:
        while left:
            left = left[file.write(left) :]
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(file.name)) from None
