"""The compiled description of a problem: nominal matrices over time, and typed terms."""
