"""What each command does. A module's `run` takes that command's class from `torchthresh.cli.arguments`."""
