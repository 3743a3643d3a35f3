"""The requirements, compiled for one system."""
