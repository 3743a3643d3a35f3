"""With BENCHMARK_SMALL set, the benchmarks run at toy sizes, so that the tests can check that they work."""

import os


def size(real, small):
    return small if os.environ.get("BENCHMARK_SMALL") else real
