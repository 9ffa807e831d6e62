"""Antennas that do not share a clock. One radio's signal needs none of this."""
