"""Running an estimator on measurements."""
