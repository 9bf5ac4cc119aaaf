"""Time-ordered data: in memory, on disk, and from other codes."""
