"""The true plant and the real channels, as samples. Nothing here reads a bound."""
