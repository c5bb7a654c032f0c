"""The real protocol and its baselines, on users whose truth is known."""
