"""What the plant, a link or a protocol does to the state or the signal. A file holds one effect whole."""
