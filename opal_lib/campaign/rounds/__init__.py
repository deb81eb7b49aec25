"""Draw a round, and analyse the rounds that have closed."""
