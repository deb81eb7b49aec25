"""Start a campaign: read and check its pool, and take in rows that join it later."""
