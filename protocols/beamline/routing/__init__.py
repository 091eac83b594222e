"""A request's way through its policy, up to the decision and the reply."""
