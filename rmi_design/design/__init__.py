"""One design: greedy or refined, and certified."""
