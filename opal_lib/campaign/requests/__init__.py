"""Write each round's request for the lab."""
