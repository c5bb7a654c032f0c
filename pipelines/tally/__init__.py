"""`ldpstream tally`: counts the reports that collectors forward to Kafka, and writes the bulletin."""
