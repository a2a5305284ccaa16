"""NEXUS files, which hold trees, distances or sequences."""
