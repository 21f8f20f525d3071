"""What only opens or evaluates models that earlier releases saved."""
