"""Ways to find gains."""
