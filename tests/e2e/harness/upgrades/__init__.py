"""What a release has stored, and a site that is upgraded from it while it serves."""
