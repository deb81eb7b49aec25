"""`opal serve`, and the Prefect and MLflow servers that OPAL starts on loopback."""
