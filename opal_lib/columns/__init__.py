"""What a column's name and content suggest. `opal init`, the pool and the lab share this."""
