"""Controls and other functions of time and state, and how they are stored."""
