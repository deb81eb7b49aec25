"""The one state machine that live campaigns, replays and simulated trials all run."""
