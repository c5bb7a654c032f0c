"""How a cell is read as a user, a time, a number or an item."""
