"""What is true of given gains, or of all gains, computed with no solver."""
