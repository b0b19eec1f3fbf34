"""The command line: one module a verb. Heavy imports wait inside the verbs, so that --help is instant."""
