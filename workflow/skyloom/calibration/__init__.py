"""Gains from the solar and orbital dipoles."""
