"""The bound of docs/bound.md: add the white terms exactly, and join the rest with the best weights."""
