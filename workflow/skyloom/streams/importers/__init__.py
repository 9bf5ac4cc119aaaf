"""Readers of other codes' files. Each turns paths into a Stream whose samples are read when sliced."""
