"""`opal init`: guess a campaign file from a pool, and ask about the rest."""
