"""User tables to arrays, by the same rules at fit and at prediction."""
