"""The server that devices report to. It sees only randomized messages."""
