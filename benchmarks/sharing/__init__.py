"""`LearnedSharing` against tuned rivals."""
