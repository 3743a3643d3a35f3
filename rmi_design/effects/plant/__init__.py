"""What is added to the plant's next state beyond its known linear part."""
