"""The true plant, batches of runs, and their statistics."""
