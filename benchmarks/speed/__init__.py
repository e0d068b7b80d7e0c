"""The parts of ``python -m benchmarks``. Each function there yields rows of its table."""
