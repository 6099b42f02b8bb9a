"""What selection needs from a trial at several sites."""
