"""Made-up workloads. Nothing here is public API."""
