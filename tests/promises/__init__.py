"""What users were promised: the docs, the installs, and all that was released."""
