"""What the user gets back: estimates and quantities, with their intervals and doubts."""
