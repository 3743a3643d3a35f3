"""The time of a log: its stamps, their unit, and the steps that they make."""
