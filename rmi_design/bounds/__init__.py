"""Bounds on the error under given gains."""
