"""The ways to choose a plan for a setting."""
