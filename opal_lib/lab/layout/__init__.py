"""From a table to its layout: which columns hold the id and the label, and what the others are."""
