"""What builds the manual. It is not installed with OPAL."""
