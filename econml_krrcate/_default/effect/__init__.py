"""What might the effect look like? Hands over structures with their evidence."""
