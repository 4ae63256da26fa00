"""What an operator does to a running monitor, such as sending files or closing periods."""
