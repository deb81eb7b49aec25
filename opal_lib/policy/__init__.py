"""Which rows to label: probabilities, and the draw from them."""
