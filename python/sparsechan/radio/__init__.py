"""Receiving from USRPs through UHD's Python API. The flowgraph examples use gr-uhd instead."""
