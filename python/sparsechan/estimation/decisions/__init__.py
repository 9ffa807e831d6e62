"""Estimation in which data symbols, once decided, are just more observations.

Symbol by symbol, a Kalman filter predicts the gains of the `prior`'s modes, soft decisions turn the data into an
observation of them (kernel/observe.py), and a smoother runs back at the likeliest Doppler (kernel/kalman.py). Unsure
decisions carry little information, so they fade out by themselves at low SNR. `estimator` runs the filter along
a stream, beside an estimate from the pilots. estimation/bursts/ starts it from each burst's training.
"""
