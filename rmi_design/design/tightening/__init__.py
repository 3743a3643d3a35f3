"""Beyond the step-by-step design: the best bound for some gains, and the best of several gains."""
