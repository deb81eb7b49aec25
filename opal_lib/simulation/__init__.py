"""Replay a campaign many times on a labelled pool, and plan one before any label is bought."""
