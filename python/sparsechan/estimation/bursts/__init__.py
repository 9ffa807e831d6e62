"""Bursts whose headers say what they hold: the filter of estimation/decisions/, started from each one's training."""
