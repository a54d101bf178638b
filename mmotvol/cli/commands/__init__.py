"""One module for each command. Its ``run(args, console)`` returns the exit code."""
