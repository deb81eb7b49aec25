"""The record in MLflow: writing it from the ledger, and auditing it."""
