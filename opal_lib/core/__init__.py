"""What every other folder needs: errors, arrays, seeds and generalised linear models."""
