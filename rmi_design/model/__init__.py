"""What the user describes, and the checked tables made from it."""
