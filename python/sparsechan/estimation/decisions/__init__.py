"""The decision-directed pass: data cells, once decided, serve as pilots.

Symbol by symbol, it predicts the channel, equalizes, and corrects the prediction by the soft decisions. A cell counts
only as far as its decision can be trusted, and the result replaces the pilots' own estimate only as far as it is the
better one. So the pass fades out by itself at low SNR.
"""
