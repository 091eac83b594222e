"""Reading the user's code, and the state that it reaches."""
