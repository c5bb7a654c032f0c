"""What `ldpstream stream` reads from, and sends results to."""
