"""From pilots to the channel."""
