"""Summaries, plots, LaTeX and HTML, from plain data."""
