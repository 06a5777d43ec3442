"""Building the wheels, and checking them for systems other than this one."""
