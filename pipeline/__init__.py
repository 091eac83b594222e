"""The engine: stages, their results, and the rules of their order. No I/O."""
