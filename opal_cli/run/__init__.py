"""`opal run` and `opal demo`: a campaign in this process."""
