"""Many responses of one small model, fitted together. Every array has a first axis for these members of the cohort.

A small fit spends its time on calls and not on arithmetic, so this is many times faster. It is for plain cases alone:
a member that is anything else is left out, and is then fitted by itself. See "Cohorts" in docs/derivations.md.
"""
