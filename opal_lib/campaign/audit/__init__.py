"""Replay a campaign from its store. `replay.py` is the way in."""
