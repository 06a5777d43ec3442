"""All that knows of an older format. It turns what a release stored into what this one stores."""
