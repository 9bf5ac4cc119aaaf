"""What every other folder needs: errors, arrays, compiled loops, ranks, frames, units and files."""
