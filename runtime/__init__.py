"""Private: the rules, and what a generated module needs in order to run."""

#: The format of the modules that this release generates.
FORMAT = 2
