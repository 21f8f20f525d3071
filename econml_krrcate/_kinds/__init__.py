"""What is each kind of study's own: its arguments, its curve, its scores and its words."""
