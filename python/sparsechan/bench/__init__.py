"""Measuring speed: the signal and the timings behind `sparsechan bench`."""
