"""From event files and messages to per-user sums. Nothing here is public API."""
