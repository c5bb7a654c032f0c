"""The `ldpstream` command."""
