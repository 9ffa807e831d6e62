"""A transmitter, fading channels and a radio's impairments, for trying a receiver without one."""
