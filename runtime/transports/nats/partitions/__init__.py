"""One owner at a time for each keyed route, or for each of its partitions."""
