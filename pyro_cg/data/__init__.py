"""Reading users' files, sample folders, and parallel, resumable generation."""
