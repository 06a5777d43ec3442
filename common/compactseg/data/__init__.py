"""From the files that users have to arrays and a plan."""
