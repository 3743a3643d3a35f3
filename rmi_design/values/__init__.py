"""From what a user wrote for a number, a matrix or a function to checked arrays."""
