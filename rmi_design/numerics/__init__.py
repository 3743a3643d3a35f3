"""Matrix arithmetic that knows nothing of estimators."""
