"""The rows that a campaign chooses from."""
