"""An assay whose accuracy is known only from a validation study."""
