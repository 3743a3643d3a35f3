"""Estimators and gains for other tools."""
