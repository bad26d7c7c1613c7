"""Files: safe writes, the run folder, and text as users save it."""
