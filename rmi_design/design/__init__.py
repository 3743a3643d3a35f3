"""One design: its gains, the bounds that certify them, and the result that a user gets."""
