"""From a file's rows or records to tables: the header, the rows under it, and what lies around."""
