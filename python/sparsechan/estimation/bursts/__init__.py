"""Bursts whose headers say what they hold: a Kalman filter that costs little enough for each symbol of Wi-Fi."""
