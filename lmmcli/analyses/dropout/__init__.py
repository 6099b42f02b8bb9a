"""Who left a trial, and what follows if they did worse than those who stayed."""
