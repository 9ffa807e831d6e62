"""Quick versions of the papers' claims that hold. The one about speed is left to the benchmark."""

import numpy as np
import pytest

from benchmarks.papers import barbotin, fertl, gao, selva


@pytest.mark.parametrize(
    ("experiment", "trials", "claims"),
    [
        (barbotin.order_rule, 7, ["bend", "follows", "matches"]),
        (barbotin.on_the_drive, 6, ["lowpass", "ra-ormp"]),
        (barbotin.in_the_tunnel, 2, ["dense"]),
        (gao.still, 3, ["comb, 256", "time-orthogonal"]),
        (gao.moving, 2, ["time-orthogonal"]),
        (gao.between_samples, 1, ["off grid"]),
        (gao.fewest_pilots, 3, ["2P"]),
        (fertl.iterations, 30, ["iterations"]),
        (selva.even_pilots, 500, ["gain at 2", "gain at 8"]),
        (selva.chebyshev_pilots, 500, ["ceiling"]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_claim_holds(experiment, trials, claims):
    outcome = experiment(np.random.default_rng(0), trials)
    assert all(outcome.claims[name].holds for name in claims), outcome.claims
