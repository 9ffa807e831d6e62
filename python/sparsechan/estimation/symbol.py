"""`estimate`: the channel from one symbol's pilots."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import MAX_ANTENNAS, quantity
from sparsechan.estimation.methods.lookup import Method, check_options, find_method, has_state, is_built_in, method_name
from sparsechan.estimation.methods.own import checked_function
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.estimation.runs import solve_at_unit_power
from sparsechan.waveform import DelayWindow
from sparsechan.waveform.description import MAX_FFT_LEN


def estimate(
    observed: ArrayLike,
    pilot_carriers: ArrayLike,
    carriers: ArrayLike,
    *,
    carrier_spacing: float,
    delay_window: tuple[float, float],
    method: Method = "auto",
    **options: Any,
) -> Estimate:
    """Estimate the response on `carriers` from `observed[link, pilot]`, which holds received / sent.

    Carriers are signed whole numbers with DC at 0, `carrier_spacing` hertz apart, in any order. Paths are expected
    within `delay_window`, in seconds. A one-dimensional `observed` is one link. `method` is a name, a function of
    one Problem or "module:function", and `options` go to it.
    """
    solve = symbol_method(method, options)
    pilots, wanted = _carriers("pilot_carriers", pilot_carriers), _carriers("carriers", carriers)
    values = _observed(observed, len(pilots))
    spacing = quantity("carrier_spacing", carrier_spacing, "Hz")
    if spacing <= 0:
        raise ValueError(f"carrier_spacing must be above zero, not {spacing:g}")
    gaps = pilots[1:] - pilots[:-1]
    if (gaps <= 0).any():
        order = np.argsort(pilots)
        pilots, values = pilots[order], np.ascontiguousarray(values[:, order])
        gaps = np.diff(pilots)
    window = DelayWindow.checked(delay_window)
    _check_layout(pilots, gaps, spacing, window)

    return solve_at_unit_power(solve, Problem(values, pilots, wanted, spacing, window), **options)


def symbol_method(method: Method, options: Iterable[str]) -> Callable[..., Estimate]:
    """Return the one-symbol estimator, if it takes those options."""
    name, code = method_name(method), find_method(method)
    if has_state(code):
        raise ValueError(f"{name} works on many symbols at once; use estimate_grid, or method='auto'")
    check_options(name, code, options)
    return code if is_built_in(method) else checked_function(name, code)


def _carriers(name: str, carriers: ArrayLike) -> IntArray:
    array = np.asarray(carriers)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a list of one or more carrier numbers, but has the shape {array.shape}")
    if array.dtype.kind not in "iuf" or (array.dtype.kind == "f" and (array != np.round(array)).any()):
        raise ValueError(f"{name} must be whole numbers, signed, with DC at 0")
    if array.min() < -MAX_FFT_LEN or array.max() > MAX_FFT_LEN:
        raise ValueError(f"{name} must be carrier numbers within ±{MAX_FFT_LEN}, not hertz")
    return array.astype(np.int64, copy=False)


def _observed(observed: ArrayLike, pilots: int) -> ComplexArray:
    try:
        values = np.atleast_2d(np.ascontiguousarray(observed, dtype=np.complex128))
    except (TypeError, ValueError):
        raise ValueError("observed must be an array of complex numbers, as [link, pilot]") from None
    if values.ndim != 2 or values.shape[1] != pilots:
        raise ValueError(f"observed must have the shape [link, {pilots}] to match pilot_carriers, not {values.shape}")
    if not 1 <= len(values) <= MAX_ANTENNAS:
        raise ValueError(f"observed must have 1 to {MAX_ANTENNAS} links, not {len(values)}")
    return values


def _check_layout(pilots: IntArray, gaps: IntArray, spacing: float, window: DelayWindow) -> None:
    if len(pilots) < 2:
        raise ValueError("at least two pilots are needed")
    if not gaps.all():
        raise ValueError(f"pilot_carriers lists carrier {pilots[gaps.argmin()]} twice")
    # A comb that shifts once or twice, as LTE's does at DC, resolves little more than a plain one.
    usual = int(np.partition(gaps, len(gaps) // 2)[len(gaps) // 2])
    step = usual if np.count_nonzero(gaps % usual) <= min(2, len(gaps) // 8) else int(np.gcd.reduce(gaps))
    resolved = 1 / (step * spacing)
    if window.width > resolved * (1 + 1e-9):
        raise ValueError(
            f"pilots {step} carriers apart resolve {resolved * 1e6:.3g} µs, but the delay window is "
            f"{window.width * 1e6:.3g} µs; narrow the window"
        )
