"""Plans, and the feedback that runs them through the Backend protocol."""
