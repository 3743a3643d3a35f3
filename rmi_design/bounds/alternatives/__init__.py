"""Other bounds for the same gains. None wins everywhere, so each is computed where it applies, and the best is kept."""
