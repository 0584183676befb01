"""Effects among compliers, with a binary instrument."""
