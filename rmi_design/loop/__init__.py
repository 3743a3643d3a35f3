"""The estimator's error as one linear loop: its steps, and its moments forwards, backwards and in the gain."""
