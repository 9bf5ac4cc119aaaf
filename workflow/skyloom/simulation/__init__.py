"""Simulated scans, skies and noise."""
