"""One method in each file or folder, and what they share in `core`."""
