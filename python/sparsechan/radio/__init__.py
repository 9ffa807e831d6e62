"""Receiving from radios through the Python APIs of UHD and SoapySDR. The flowgraph examples use blocks instead."""
