"""V1 at one theta, in each of the forms that the planner may choose."""
