"""A request's lines, its plates, and its form in Label Studio."""
