"""The linear algebra of control and of regression, on stacks of plants."""
