"""The loop on bounded input: a stage for each update."""
