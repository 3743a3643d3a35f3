"""From a quadratic step to a gain. Knows nothing of networks."""
