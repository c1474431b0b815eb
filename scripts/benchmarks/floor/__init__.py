"""The floor: the least CPU time that a warm Python job can cost when no layer serves two jobs."""
