"""The bound for a network that switches between modes."""
