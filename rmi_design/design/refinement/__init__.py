"""Optimising all the gains together."""
