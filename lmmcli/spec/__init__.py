"""YAML and --set, turned into frozen, typed options."""
