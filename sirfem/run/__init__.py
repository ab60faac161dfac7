"""Running a model: the TS, step control, checks and what is recorded."""
