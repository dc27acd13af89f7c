"""Users and staff, with their browsers and computers."""
