"""`python -m compactseg`."""

from compactseg.cli import main

main()
