"""Traffic for the tests of faults, and the benchmark's sites."""
