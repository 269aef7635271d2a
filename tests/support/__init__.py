"""Reference problems and data, shared by the tests and the benchmarks."""
