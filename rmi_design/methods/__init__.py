"""From a problem to quadratic steps."""
