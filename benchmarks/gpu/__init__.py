"""`make gpu`: whether all is right on a card, and how fast it is. Each other module is one part, with a `run`."""
