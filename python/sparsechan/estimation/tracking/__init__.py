"""The streaming form of `auto`: it learns the channel's statistics now and then, and filters every batch."""
