"""A visit, drawn as HTML."""
