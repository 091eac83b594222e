"""A request's way through a kernel, from its checks to its published result."""
