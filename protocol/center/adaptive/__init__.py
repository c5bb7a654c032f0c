"""The center's parts for the `adaptive` calibration: the schedule, and the estimates."""
