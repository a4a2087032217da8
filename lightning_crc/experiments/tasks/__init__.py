"""What the command can be asked to do, one task a file."""
