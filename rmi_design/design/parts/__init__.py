"""Parts of a network that nothing couples."""
