"""What the burst stages keep for each waveform that headers name."""

from typing import Any

from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.burst_statistics import BurstMeter
from sparsechan.estimation.decisions.bursts import HoldingEstimator, TrackingEstimator, training_waveform
from sparsechan.estimation.decisions.senders import SenderPriors
from sparsechan.estimation.decisions.training import TrainingEstimator, TrainingLayout
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.methods.lookup import Method
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import BurstFormat, BurstStandard
from sparsechan.waveform import Waveform

Estimator = TrackingEstimator | HoldingEstimator
Choice = tuple[Method, dict[str, Any]]


def has_headers(waveform: Waveform) -> bool:
    return isinstance(standard_named(waveform.standard), BurstStandard)


def format_of(waveform: Waveform) -> BurstFormat:
    standard = standard_named(waveform.standard)
    assert isinstance(standard, BurstStandard)
    return standard.format(waveform)


def burst_estimator(training: TrainingLayout, antennas: int, method: Method, **options: Any) -> Estimator:
    if method == "auto":
        if options:
            raise ValueError(f"auto takes no options on {training.waveform.name}, so leave out {', '.join(options)}")
        return TrackingEstimator(training)
    short = training_waveform(training)
    return HoldingEstimator(make_estimator(short, antennas, method, short.symbols - 1, False, **options), training)


class Kind:
    """Bursts of one waveform whose channels are smooth across the band, or else `rough`."""

    def __init__(self, waveform: Waveform, antennas: int, rough: bool) -> None:
        self.format, self._antennas = format_of(waveform), antennas
        layout = self.format.training
        self.training, self.flat = TrainingEstimator(layout, rough), TrainingEstimator(layout)  # The last never learns.
        self.meter, self.senders = BurstMeter(layout), SenderPriors(layout.phases)
        self._made: tuple[Choice, Estimator] | None = None

    def estimator(self, choice: Choice) -> Estimator:
        """That of a method and its options, which is made anew when the choice is another object."""
        made = self._made
        if made is None or made[0] is not choice:
            made = self._made = choice, burst_estimator(self.format.training, self._antennas, choice[0], **choice[1])
        return made[1]


class Equalizers(dict[Waveform, Equalizer]):
    """One for each waveform. Too many streams for zero-forcing are not decoded anyway, so they raise no error."""

    def __init__(self, waveform: Waveform, antennas: int, method: str) -> None:
        super().__init__({waveform: Equalizer(waveform, antennas, method)})
        self.antennas, self._method = antennas, method

    def __missing__(self, waveform: Waveform) -> Equalizer:
        method = self._method if waveform.transmitters <= self.antennas else "mmse"
        return self.setdefault(waveform, Equalizer(waveform, self.antennas, method))
