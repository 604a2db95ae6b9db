"""Pools whose one test reads two infections."""
