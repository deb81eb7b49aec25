"""The campaign flow and the intake flow. Installed as `opal_flows`."""
