"""BeamLine's subjects and messages, and how they are read and checked."""
