"""The records that annotation tools export."""
