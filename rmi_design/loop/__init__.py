"""The estimator's error as one linear loop, and its moments forwards, backwards and in the gain."""
