"""The jobs, each a plain function of typed options. The command, the Python API and the configs all call them."""
