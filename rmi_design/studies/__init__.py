"""Many designs: verdicts, searches, comparisons and sweeps."""
