"""Whole jobs. Nothing here is public API: use the `ldpstream` command."""
