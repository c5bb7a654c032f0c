"""The output folder. Nothing here is public API."""
