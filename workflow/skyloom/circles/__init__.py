"""Averaging of repeated circles."""
