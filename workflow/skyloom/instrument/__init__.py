"""What a detector is, and how it is moved. Nothing here knows of streams or of the solver."""
