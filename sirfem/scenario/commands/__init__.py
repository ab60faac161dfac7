"""What each command does once its scenario has been read. All of it needs Firedrake."""
