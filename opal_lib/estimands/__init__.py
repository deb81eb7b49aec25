"""What a campaign estimates. Each estimand is one small class on one engine."""
