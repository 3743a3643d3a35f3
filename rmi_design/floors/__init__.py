"""Lower bounds, which prove that a requirement cannot be met."""
