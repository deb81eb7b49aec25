"""Prefect tasks, one step each, and the record in MLflow. Installed as `opal_tasks`."""
