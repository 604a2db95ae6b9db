"""`jaxpool app`: a local page over the public functions. It has no statistics of its own."""
