"""What a run tells its reader: on the terminal, as HTML, and as CSV."""
