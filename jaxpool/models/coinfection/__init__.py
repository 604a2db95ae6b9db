"""The joint prevalences of two infections."""
