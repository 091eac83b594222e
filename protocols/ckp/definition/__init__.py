"""A kernel as its folder defines it: conceptkernel.yaml, its actions, edges and grants."""
