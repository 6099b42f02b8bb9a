"""Plot descriptions, drawn as pictures."""
