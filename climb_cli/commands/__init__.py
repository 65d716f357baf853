"""The command line: options, progress and messages. Heavy imports wait until a command runs."""
