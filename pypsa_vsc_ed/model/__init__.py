"""The dispatch problem, stated in the linopy model."""
