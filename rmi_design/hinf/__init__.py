"""H-infinity: the error loop, the design recursion, the certificate and the floor."""
