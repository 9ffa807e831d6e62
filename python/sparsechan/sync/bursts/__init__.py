"""Signals that come in bursts, each found by its training."""
