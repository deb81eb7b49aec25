"""From a layout to values: each result cell, with the sign, unit and flags that bear on it."""
