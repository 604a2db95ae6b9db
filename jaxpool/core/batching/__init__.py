"""From a kernel for one dataset to a device program for a batch."""
