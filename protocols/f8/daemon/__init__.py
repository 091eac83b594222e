"""The daemon, which registers instances and deploys a graph across them."""
