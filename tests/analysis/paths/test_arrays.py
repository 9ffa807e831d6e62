import json

import numpy as np
import pytest

from sparsechan.analysis.paths.antenna_array import AntennaArray
from sparsechan.analysis.paths.calibration import Calibration
from sparsechan.estimation.criteria import SPEED_OF_LIGHT


@pytest.mark.parametrize(
    ("shape", "positions"),
    [
        ("line", [[0, 0, 0], [0, 0.5, 0], [0, 1, 0], [0, 1.5, 0]]),
        ("line:25cm", [[0, 0, 0], [0, 0.5, 0], [0, 1, 0], [0, 1.5, 0]]),
        ("circle:0.5m", [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]),
        ("rectangle:2x2:0.4lambda", [[0, 0, 0], [0, 0.4, 0], [0.4, 0, 0], [0.4, 0.4, 0]]),
        ("panel:2x2", [[0, 0, 0], [0, 0.5, 0], [0, 0, 0.5], [0, 0.5, 0.5]]),
    ],
)
def test_shapes_in_wavelengths_of_half_a_metre(shape, positions):
    np.testing.assert_allclose(AntennaArray(shape, None, 4).positions(2 * SPEED_OF_LIGHT), positions, atol=1e-12)


def test_a_file_of_positions_may_have_a_heading_and_comments(tmp_path):
    (tmp_path / "mast.csv").write_text("\ufeffx, y\n0, 0  # left\n\n0.1\t-2e-1\n", encoding="utf-8")
    np.testing.assert_allclose(
        AntennaArray(tmp_path / "mast.csv", None, 2).positions(SPEED_OF_LIGHT), [[0] * 3, [0.1, -0.2, 0]]
    )
    (tmp_path / "mast.csv").write_text("0 0\n0 5cm\n")
    with pytest.raises(ValueError, match="line 2"):
        AntennaArray(tmp_path / "mast.csv", None, 2)


@pytest.mark.parametrize(
    ("shape", "cause"),
    [("line:0.5", "and its unit"), ("line:0m", "a length"), ("panel:3x2", "6 positions"), ("ula", "neither a file")],
)
def test_a_bad_shape_is_refused(shape, cause):
    with pytest.raises(ValueError, match=cause):
        AntennaArray(shape, None, 4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "reads up to 1"),
        ({"format": "other"}, "not a file from"),
        ({"channels": [{"gain_db": 0, "phase_deg": "x", "delay_s": 0}]}, "phase_deg must be a number"),
        ({}, "of 2 antennas, but there are 4"),
    ],
)
def test_a_bad_calibration_is_refused(tmp_path, change, cause):
    content = Calibration(np.ones(2), np.zeros(2), np.zeros(2), 1e9).content()
    (tmp_path / "own.json").write_text(json.dumps(content | change))
    with pytest.raises(ValueError, match=cause):
        AntennaArray("line", tmp_path / "own.json", 4)
