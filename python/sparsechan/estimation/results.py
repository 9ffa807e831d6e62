"""What the estimators return. Delays are in seconds, and variances in the squared units of the input."""

from dataclasses import dataclass

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.channel import ChannelBatch, ChannelStatistics, GridEstimate

__all__ = ["ChannelBatch", "ChannelStatistics", "Estimate", "GridEstimate"]


@dataclass(frozen=True)
class Estimate:
    """The channel during one symbol.

    response[link, carrier]
    error_variance[link, carrier]  the expected squared error of the response
    noise_variance[link]           of one observed pilot
    delays[path]                   rising; none from a method that finds no paths
    powers[path]                   the mean over the links
    sparse                         whether a few paths explain the channel
    """

    response: ComplexArray
    error_variance: FloatArray
    noise_variance: FloatArray
    delays: FloatArray
    powers: FloatArray
    sparse: bool
