"""The arithmetic on one symbol that several published methods share."""
