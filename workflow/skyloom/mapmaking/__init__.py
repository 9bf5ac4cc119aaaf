"""The generalised least-squares map-maker."""
