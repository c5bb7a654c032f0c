"""Commands, their arguments and their help. Each imports what it needs when it runs, so that --help is quick."""
