"""The command's options, with one function for each section of --help-all."""
