"""What the default adds for a dose: features of the dose, and structures made with them."""
