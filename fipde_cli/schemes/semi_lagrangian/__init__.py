"""The best response: one agent's problem within a given law, solved by dynamic programming."""
