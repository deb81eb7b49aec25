"""What goes to the lab, and what comes back."""
