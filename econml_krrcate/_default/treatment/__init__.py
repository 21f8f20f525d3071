"""How were the rows assigned? Hands over each row's expected treatment, and what to balance."""
