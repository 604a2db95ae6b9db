"""Whether a model or a protocol is what it claims to be."""
