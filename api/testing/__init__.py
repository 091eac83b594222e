"""Test your behaviors: a network in memory, laws, and a suite for transports."""
