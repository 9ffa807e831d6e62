"""The first arrival's direction on measured indoor Wi-Fi responses, beside a beam scan.

python -m benchmarks.paths.angles [SHARED_FOLDER]
"""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import sparsechan


def errors(data: Mapping[str, np.ndarray], packets: slice = slice(None), links: slice = slice(None)) -> np.ndarray:
    """Each link's error and its standard error, in degrees: [link, 2]."""
    rows = []
    for response, true in zip(data["response"][links], data["azimuth_deg"][links], strict=True):
        paths = sparsechan.resolve_paths(
            response[packets], data["carrier_frequencies"], None, data["positions"], float(data["frequency"])
        )
        rows.append(
            [abs(np.degrees(paths.azimuths[paths.direct]) - true), np.degrees(paths.azimuth_errors[paths.direct])]
        )
    return np.array(rows)


def main() -> None:
    data = dict(np.load(Path(sys.argv[1] if len(sys.argv) > 1 else "../shared", "data", "measured_angles.npz")))
    scan = abs(data["beam_scan_deg"] - data["azimuth_deg"])
    print(f"beam scan: median {np.median(scan):.1f}°, mean {scan.mean():.1f}°")
    for name, packets in (("all packets", slice(None)), ("the first packet", slice(1))):
        missed, said = errors(data, packets).T
        print(
            f"{name}: median {np.median(missed):.1f}°, mean {missed.mean():.1f}°; standard error {np.median(said):.1f}°"
        )


if __name__ == "__main__":
    main()
