"""What a link does to a measurement: one class per effect, with its sampler and its bound terms."""
