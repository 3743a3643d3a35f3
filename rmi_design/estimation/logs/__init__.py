"""Logs of samples and inputs, as an estimator takes them."""
