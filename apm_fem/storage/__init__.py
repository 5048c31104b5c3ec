"""What is on disk: run folders, checkpoints, their readers, and locks."""
