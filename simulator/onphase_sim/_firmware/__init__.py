"""The trigger box in simulation: its compiled firmware under simavr, in virtual time."""
