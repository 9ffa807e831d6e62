"""A user's own method, held to what the rest of the receiver takes for granted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.methods.lookup import blamed_on
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import ChannelBatch, Estimate
from sparsechan.estimation.summary import Summary
from sparsechan.waveform import Waveform


def checked_function(name: str, function: Callable[..., Any]) -> Callable[..., Estimate]:
    def solve(problem: Problem, **options: Any) -> Estimate:
        theirs = replace(problem, pilots=problem.pilots.copy(), carriers=problem.carriers.copy())
        with blamed_on(name):
            found = function(theirs, **options)
        if not isinstance(found, Estimate):
            raise ValueError(f"method {name} must return a sparsechan.Estimate, not {type(found).__name__}")
        fields = _Fields(name, found, link=len(problem.observed), carrier=len(problem.carriers))
        response = fields.take("response", complex, "link carrier")
        error = fields.level("error_variance", "link carrier")
        noise, delays = fields.level("noise_variance", "link"), fields.take("delays", float, "path")
        order, powers = np.argsort(delays), fields.level("powers", "path")
        return Estimate(response, error, noise, delays[order], powers[order], bool(fields.take("sparse", bool, "")))

    return solve


class CheckedEstimator:
    """Runs a user's class on one batch at a time. It adds the statistics, if the class gives none."""

    def __init__(
        self, name: str, make: Callable[..., Any], waveform: Waveform, antennas: int, lookahead: int, /, **options: Any
    ) -> None:
        self._name, self._waveform, self._antennas, self.lookahead = name, waveform, antennas, lookahead
        with blamed_on(name):
            self._own = make(waveform, antennas, lookahead, **options)
        for needed in ("update", "interrupt"):
            if not callable(getattr(self._own, needed, None)):
                raise ValueError(f"method {name} is a class, so it needs {needed}()")
        self._summary = Summary(waveform, antennas)

    def interrupt(self) -> None:
        with blamed_on(self._name):
            self._own.interrupt()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        with blamed_on(self._name):
            found = self._own.update(np.array(pilots), np.array(symbols), first)  # Copies, which it may keep or change.
        channels = [self._checked(own) for own in (found if isinstance(found, list) else [found])]
        if (covered := sum(channel.symbols for channel in channels)) != len(pilots[0]):
            raise ValueError(f"method {self._name} was given {len(pilots[0])} symbols, but returned {covered}")
        return channels

    def _checked(self, found: Any) -> ChannelBatch:
        if not isinstance(found, ChannelBatch):
            raise ValueError(f"method {self._name} must return a sparsechan.ChannelBatch, not {type(found).__name__}")
        waveform = self._waveform
        fields = _Fields(self._name, found, rx=self._antennas, tx=waveform.transmitters, fft_len=waveform.fft_len)
        used = np.isin(np.arange(waveform.fft_len), waveform.columns)
        channel = ChannelBatch(
            fields.take("rows", np.complex64, "rx tx row fft_len") * used,
            fields.take("weights", np.complex64, "rx tx symbol row"),
            fields.level("error_profile", "rx tx fft_len", np.float32) * used,
            fields.level("error_scale", "rx tx symbol", np.float32),
            fields.level("noise_variance", "rx fft_len", np.float32) * used, found.statistics,
        )  # fmt: skip
        if not channel.weights.size:
            raise ValueError(f"method {self._name} returned a ChannelBatch without a row or without a symbol")
        if channel.statistics is not None:
            return channel
        response, none = (channel.weights[:, :, -1:] @ channel.rows)[:, :, 0, used], np.zeros(0)
        signal, noise = np.mean(abs(response) ** 2, axis=2), channel.noise_variance[:, used].mean(axis=1, keepdims=True)
        newest = Estimate(np.concatenate(response), none, none, none, none, sparse=False)
        self._summary.extend(signal[None], np.broadcast_to(noise, signal.shape)[None], newest)
        return replace(channel, statistics=self._summary.figures()[1])


class _Fields:
    """Checks and copies a result's arrays. An axis of unknown size takes it from the first array that has it."""

    def __init__(self, name: str, result: object, **sizes: int) -> None:
        self._name, self._result, self._sizes = name, result, sizes

    def take(self, field: str, dtype: Any, axes: str) -> Any:
        fault, names = f"method {self._name} returned {field}", axes.split()
        try:
            given = np.asarray(getattr(self._result, field))
            with np.errstate(over="ignore"):
                values = given.astype(dtype, order="C", casting="unsafe" if dtype is bool else "same_kind")
        except (TypeError, ValueError):
            kind = "complex" if np.dtype(dtype).kind == "c" else "real"
            raise ValueError(f"{fault} that is not an array of {kind} numbers") from None
        if values.ndim == len(names):
            self._sizes = dict(zip(names, values.shape, strict=True)) | self._sizes
        if values.shape != (shape := tuple(self._sizes.get(axis, axis) for axis in names)):
            wanted = ", ".join(map(str, shape))
            raise ValueError(f"{fault} of the shape {values.shape}, but it must be [{', '.join(names)}] = ({wanted})")
        if not np.isfinite(values).all():
            raise ValueError(f"{fault} with values that are not finite")
        return values

    def level(self, field: str, axes: str, dtype: Any = float) -> Any:
        values = self.take(field, dtype, axes)
        if (values < 0).any():
            raise ValueError(f"method {self._name} returned {field} with values below zero")
        return values
