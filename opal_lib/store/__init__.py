"""Where a campaign is kept: a folder, an S3 prefix, or memory."""
