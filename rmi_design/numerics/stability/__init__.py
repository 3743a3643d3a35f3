"""Whether moments settle, how fast, and which modes never do."""
