"""What a link or a protocol does to a measurement."""
