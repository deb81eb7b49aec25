"""From the bytes of a user's file to its tables. `reader.py` is the way in."""
