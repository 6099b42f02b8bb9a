"""Results, composed into the blocks of a document that no format has drawn yet."""
