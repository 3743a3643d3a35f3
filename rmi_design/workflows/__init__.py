"""The jobs a user asks for, and their results."""
