"""Images, PSFs and settings in files."""
