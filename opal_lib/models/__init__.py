"""Predict labels, and how wrong the predictions will be."""
