"""A design as a result: its facts, and how they are stored and shown."""
