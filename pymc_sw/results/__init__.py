"""Tables and checks that read a result, and need no model."""
