"""Streams of keys."""
