"""The commands, but for `opal init`."""
