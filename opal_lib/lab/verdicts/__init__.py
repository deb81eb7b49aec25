"""From values to verdicts: match each to a requested id, and accept, fail or hold it."""
