"""From a compiled problem to its loop."""
