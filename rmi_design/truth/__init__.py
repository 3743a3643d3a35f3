"""The true plant and the real channels, as samples. No sample here rests on a term of the bound."""
