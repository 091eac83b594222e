"""One lot of traffic, put through one behavior's pipelines."""
