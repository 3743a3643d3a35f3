"""A network that a Markov chain switches, compiled mode by mode."""
