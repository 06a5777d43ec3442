"""Other tools' models. Nothing outside this folder imports those tools."""
