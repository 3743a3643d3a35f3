"""Compiled twins of the hottest recursions. The NumPy code stays the reference, and the tests hold each against it."""
