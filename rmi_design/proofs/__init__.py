"""What is true of all gains, or of a bound's arithmetic, computed with no solver."""
