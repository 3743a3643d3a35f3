"""From a compiled problem to its loop. `lower.py` does it, with the moments of the true state from `plant.py`."""
