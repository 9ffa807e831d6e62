"""Taking other transmitters' pilots out of those on which they fall, one symbol at a time."""

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

FLOOR_ROUNDS = 4  # The floor is the mean of a profile that is clipped...
FLOOR_CLIP = 1.5  # ...at this many times the last round's.
# Where earlier sources fill more delays than this share leaves, making up for it would only raise the noise.
LEAST_KEPT = 0.25


def cancel_pilots_numpy(
    pilots: ComplexArray, first: int, offsets: IntArray, counts: IntArray, turns: ComplexArray, profiles: FloatArray,
    levels: FloatArray, step: float, margin: float,
) -> None:  # fmt: skip
    """Leave in `pilots[rx, symbol, width]`, from row `first` on, only the first source's.

    A port's comb has `counts[tx, row]` values from `offsets[tx, row]`. `turns[source, row, width]` are the phases of a
    source's pilots there, or zeros where it has none. Each source in turn is filtered out of what those before it left,
    by the Wiener gains of its `profiles[source, delay]`, in which a path must be `margin` times the floor.

    The profiles and `levels[source]`, which are a pilot's power and the error that is left of it, move by `step`.
    """
    size = profiles.shape[1]
    for symbol, row in enumerate(range(first, first + pilots.shape[1])):
        spans = [slice(start, start + count) for start, count in zip(offsets[:, row], counts[:, row], strict=True)]
        residual, kept = pilots[:, symbol].copy(), 1.0
        for source, (own, profile) in enumerate(zip(turns[:, row], profiles, strict=True)):
            combs = []
            for antenna, span in ((rx, span) for span in spans if own[span][:1].any() for rx in range(len(pilots))):
                with np.errstate(all="ignore"):
                    values = residual[antenna, span] * own[span].conj()
                    energy = np.vdot(values, values).real
                    if np.isfinite(energy * np.float32(size)) and energy >= np.finfo(np.float32).tiny:
                        combs.append((antenna, span, fft.fft(values, size), energy))
            if not combs:
                continue
            profile += step * (np.mean([abs(taps) ** 2 / energy for _, _, taps, energy in combs], axis=0) - profile)
            floor = profile.mean()
            for _ in range(FLOOR_ROUNDS):
                floor = np.minimum(profile, FLOOR_CLIP * floor).mean()
            gains = 1 - margin * floor / np.maximum(profile, margin * floor)
            passed = gains.mean()
            power = np.mean([energy / (span.stop - span.start) for _, span, _, energy in combs]) / kept**2
            levels[source] += step * (power * np.array([profile.mean() - floor, floor * passed]) - levels[source])
            kept = max(kept * (1 - passed), LEAST_KEPT)
            for antenna, span, taps, _ in combs:
                heard = fft.ifft(taps * gains)[: span.stop - span.start] * own[span]
                # The filter passes a share of everything, which would else shrink the first source's weak paths.
                pilots[antenna, symbol, span] -= (heard - passed * residual[antenna, span]) / kept if source else 0
                residual[antenna, span] -= heard


cancel_pilots = with_native("cancel_pilots", cancel_pilots_numpy)
