"""The files of the config folder: routing policies and extensions."""
