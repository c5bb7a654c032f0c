"""The loop on unbounded input: decisions return to the shards through the output folder."""
