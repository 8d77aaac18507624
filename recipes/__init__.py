"""The command line, and one module per recipe or tool."""
