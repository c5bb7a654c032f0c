"""All that is done with randomized messages. It may not import `protocol.user`."""
