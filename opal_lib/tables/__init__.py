"""Read tables as people really save them, and write ones that are safe to open."""
