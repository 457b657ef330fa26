"""The same problems in other tools: baselines for benchmarks, and references for tests."""
