"""Learning the delay profile and the noise from pilots. Delays here are in turns per subcarrier: seconds x spacing."""
