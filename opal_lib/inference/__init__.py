"""From predictions, probabilities and labels to an interval."""
