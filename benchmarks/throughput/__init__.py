"""Stagewire beside FastStream and hand-written code. `benchmarks/run.py` runs it."""
