"""The sorts of app that `check`, `orders` and `bench` can try."""
