"""What observations say of a model, and what a model says of observations."""
